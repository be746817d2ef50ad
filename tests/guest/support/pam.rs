//! Logins through libpam and `pam_rbac.so`, in this very process.

use std::ffi::{CStr, c_int, c_void};
use std::ptr;

use rbac_libpam::*;

use super::c;

const SERVICE: &str = "login";
/// In place of /etc/pam.d, which stays as the other tests expect it.
const SERVICES: &str = "/run/test-pam.d";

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
    call: unsafe extern "C" fn(Handle, c_int) -> c_int,
) -> Result<String, String> {
    unsafe extern "C" fn converse(
        _: c_int,
        messages: *const *const Message,
        _: *mut *mut Response,
        told: *mut c_void,
    ) -> c_int {
        // SAFETY: libpam passes one message at a time, and the string that `transaction` gave it.
        unsafe {
            (*told.cast::<String>()).push_str(&CStr::from_ptr((**messages).text).to_string_lossy())
        };
        PAM_SUCCESS
    }
    let file = format!("{SERVICES}/{SERVICE}");
    if !std::fs::exists(&file).unwrap() {
        std::fs::create_dir_all(SERVICES).unwrap();
        std::fs::write(file, "session required pam_rbac.so\n").unwrap();
    }
    let (mut told, mut handle) = (String::new(), ptr::null_mut());
    let conversation = Conversation { converse, data: (&raw mut told).cast() };
    // SAFETY: the strings and the conversation outlive the handle.
    let code = unsafe {
        assert_eq!(
            pam_start_confdir(
                c(SERVICE).as_ptr(),
                c(user).as_ptr(),
                &conversation,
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
