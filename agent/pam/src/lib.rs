//! `pam_rbac.so`: the C interface. [`login`] has the decision.

mod announcement;
mod login;
mod served;

use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::catch_unwind;

use login::{Login, Outcome};
use rbac_libpam::{
    Handle, PAM_SERVICE, PAM_SESSION_ERR, PAM_SILENT, PAM_SUCCESS, PAM_TEXT_INFO, PAM_USER,
    pam_get_item, pam_prompt, pam_syslog,
};

/// # Safety
///
/// Only libpam calls this, with a live handle and `count` C strings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pam_sm_open_session(
    handle: Handle,
    flags: c_int,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // A panic must not unwind into sshd. It refuses this one login.
    // SAFETY: the arguments are libpam's.
    let outcome = catch_unwind(|| unsafe { login_of(handle, count, arguments) }.open());
    let (outcome, lines) =
        outcome.unwrap_or_else(|_| (Outcome::Refused("an internal error".into()), Vec::new()));
    let (code, complaint) = match outcome {
        Outcome::Done => (PAM_SUCCESS, None),
        Outcome::WithoutRoles(reason) => {
            (PAM_SUCCESS, Some(format!("this login has no session and no roles: {reason}")))
        }
        Outcome::Refused(reason) => (PAM_SESSION_ERR, Some(format!("login refused: {reason}"))),
    };
    let printable = |text: &str| CString::new(rbac_host::text::printable(text));
    let shown = lines.into_iter().chain(complaint.clone()).filter(|_| flags & PAM_SILENT == 0);
    for line in shown.flat_map(|line| printable(&line)) {
        let (format, no_response) = (c"rbacd: %s".as_ptr(), std::ptr::null_mut());
        // SAFETY: the handle is live, a message needs no response, and the format takes the one C
        // string that follows it.
        unsafe { pam_prompt(handle, PAM_TEXT_INFO, no_response, format, line.as_ptr()) };
    }
    if let Some(Ok(complaint)) = complaint.as_deref().map(printable) {
        // SAFETY: the handle is live, and the format takes the one C string that follows it.
        unsafe { pam_syslog(handle, libc::LOG_WARNING, c"%s".as_ptr(), complaint.as_ptr()) };
    }
    code
}

/// A session ends with its last process, not with its login.
///
/// # Safety
///
/// As for [`pam_sm_open_session`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pam_sm_close_session(
    handle: Handle,
    _: c_int,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: the arguments are libpam's.
    let _ = catch_unwind(|| unsafe { login_of(handle, count, arguments) }.close());
    PAM_SUCCESS
}

/// # Safety
///
/// The handle is live, and there are `count` C strings.
unsafe fn login_of(handle: Handle, count: c_int, arguments: *const *const c_char) -> Login {
    let text = |pointer: *const c_char| {
        if pointer.is_null() {
            return String::new();
        }
        // SAFETY: each pointer given to this is null or one of libpam's C strings.
        unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
    };
    let item = |kind| {
        let mut item = std::ptr::null();
        // SAFETY: the handle is live, and `item` stays null on a failure.
        unsafe { pam_get_item(handle, kind, &mut item) };
        text(item)
    };
    // SAFETY: there are `count` pointers.
    let options = (0..count as usize).map(|index| text(unsafe { *arguments.add(index) })).collect();
    Login { service: item(PAM_SERVICE), user: item(PAM_USER), options }
}
