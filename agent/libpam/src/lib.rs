//! What rbacd, its PAM module and their tests use of Linux-PAM's C interface.

#![no_std]

use core::ffi::{c_char, c_int, c_uint, c_void};

pub const PAM_SUCCESS: c_int = 0;
pub const PAM_SESSION_ERR: c_int = 14;
pub const PAM_CONV_ERR: c_int = 19;

// Items of a transaction.
pub const PAM_SERVICE: c_int = 1;
pub const PAM_USER: c_int = 2;
pub const PAM_RUSER: c_int = 8;

// Flags of a call.
pub const PAM_DISALLOW_NULL_AUTHTOK: c_int = 1;
pub const PAM_SILENT: c_int = 0x8000;

// Styles of a message.
pub const PAM_PROMPT_ECHO_OFF: c_int = 1;
pub const PAM_PROMPT_ECHO_ON: c_int = 2;
pub const PAM_ERROR_MSG: c_int = 3;
pub const PAM_TEXT_INFO: c_int = 4;

pub const PAM_MAX_NUM_MSG: usize = 32;

pub type Handle = *mut c_void;

#[repr(C)]
pub struct Message {
    pub style: c_int,
    pub text: *const c_char,
}

#[repr(C)]
pub struct Response {
    pub text: *mut c_char,
    pub unused: c_int,
}

#[repr(C)]
pub struct Conversation {
    pub converse: unsafe extern "C" fn(
        count: c_int,
        messages: *const *const Message,
        responses: *mut *mut Response,
        data: *mut c_void,
    ) -> c_int,
    pub data: *mut c_void,
}

// By its file name, so that building needs no development package.
#[link(name = "libpam.so.0", modifiers = "+verbatim")]
unsafe extern "C" {
    pub fn pam_start(
        service: *const c_char,
        user: *const c_char,
        conversation: *const Conversation,
        handle: *mut Handle,
    ) -> c_int;
    pub fn pam_start_confdir(
        service: *const c_char,
        user: *const c_char,
        conversation: *const Conversation,
        directory: *const c_char,
        handle: *mut Handle,
    ) -> c_int;
    pub fn pam_end(handle: Handle, status: c_int) -> c_int;
    pub fn pam_set_item(handle: Handle, kind: c_int, item: *const c_void) -> c_int;
    pub fn pam_get_item(handle: Handle, kind: c_int, item: *mut *const c_char) -> c_int;
    pub fn pam_fail_delay(handle: Handle, microseconds: c_uint) -> c_int;
    pub fn pam_authenticate(handle: Handle, flags: c_int) -> c_int;
    pub fn pam_acct_mgmt(handle: Handle, flags: c_int) -> c_int;
    pub fn pam_open_session(handle: Handle, flags: c_int) -> c_int;
    pub fn pam_close_session(handle: Handle, flags: c_int) -> c_int;
    pub fn pam_strerror(handle: Handle, status: c_int) -> *const c_char;
    pub fn pam_syslog(handle: Handle, priority: c_int, format: *const c_char, ...);
    pub fn pam_prompt(
        handle: Handle,
        style: c_int,
        response: *mut *mut c_char,
        format: *const c_char,
        ...
    ) -> c_int;
}
