//! Tells the hooks that this process is a login, which takes it out of a service's session. That
//! needs neither the daemon nor `pam_loginuid`.

use rbac_common::LOGIN_SIGNAL_VALUE;

/// If this fails, the daemon finds the process in a sealed session, and the login is refused.
pub fn announce() {
    let value =
        libc::sigval { sival_ptr: std::ptr::without_provenance_mut(LOGIN_SIGNAL_VALUE as usize) };
    // SAFETY: signal 0 is never delivered, and the value is only copied.
    unsafe { libc::sigqueue(libc::getpid(), 0, value) };
}
