//! Logins through libpam and `pam_rbac.so`, in this very process.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use super::c;

const SERVICE: &str = "login";
/// In place of /etc/pam.d, which stays as the other tests expect it.
const SERVICES: &str = "/run/test-pam.d";

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Conversation {
    converse: extern "C" fn(c_int, *const &Message, *mut *mut c_void, *mut String) -> c_int,
    told: *mut String,
}

#[link(name = "libpam.so.0", modifiers = "+verbatim")]
unsafe extern "C" {
    fn pam_start_confdir(
        service: *const c_char,
        user: *const c_char,
        conversation: *const c_void,
        directory: *const c_char,
        handle: *mut *mut c_void,
    ) -> c_int;
    fn pam_open_session(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_close_session(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_end(handle: *mut c_void, status: c_int) -> c_int;
}

/// What the user was told, as an error if the login was refused.
pub fn log_in(user: &str) -> Result<String, String> {
    transaction(user, pam_open_session)
}

pub fn log_out(user: &str) {
    transaction(user, pam_close_session).unwrap();
}

/// From `pam_start` to `pam_end`, as Samba does it.
fn transaction(
    user: &str,
    call: unsafe extern "C" fn(*mut c_void, c_int) -> c_int,
) -> Result<String, String> {
    extern "C" fn converse(
        _: c_int,
        messages: *const &Message,
        _: *mut *mut c_void,
        told: *mut String,
    ) -> c_int {
        // SAFETY: libpam passes one message at a time, and the string that `transaction` gave it.
        unsafe { (*told).push_str(&CStr::from_ptr((*messages).text).to_string_lossy()) };
        0
    }
    let file = format!("{SERVICES}/{SERVICE}");
    if !std::fs::exists(&file).unwrap() {
        std::fs::create_dir_all(SERVICES).unwrap();
        std::fs::write(file, "session required pam_rbac.so\n").unwrap();
    }
    let (mut told, mut handle) = (String::new(), ptr::null_mut());
    let conversation = Conversation { converse, told: &raw mut told };
    // SAFETY: the strings and the conversation outlive the handle.
    let code = unsafe {
        assert_eq!(
            pam_start_confdir(
                c(SERVICE).as_ptr(),
                c(user).as_ptr(),
                (&raw const conversation).cast(),
                c(SERVICES).as_ptr(),
                &mut handle
            ),
            0
        );
        let code = call(handle, 0);
        pam_end(handle, code);
        code
    };
    if code == 0 { Ok(told) } else { Err(told) }
}
