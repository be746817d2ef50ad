//! The helper: a process that lives for one PAM conversation, and the only one that loads modules.

use std::ffi::{CStr, CString, c_int, c_uint, c_void};
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::ptr;

use anyhow::{Result, bail, ensure};
use nix::unistd::dup2_stdin;
use rbac_libpam::*;
use rbac_protocol::proof::{Answer, Frame};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const SERVICE: &CStr = c"rbacctl";
const DIRECTORIES: [&str; 2] = ["/etc/pam.d", "/usr/lib/pam.d"];
/// Microseconds. libpam takes the longest that anyone asks for, and varies it by up to a half.
const FAIL_DELAY: c_uint = 2_000_000;

/// A line to the daemon.
#[derive(Serialize, Deserialize)]
pub enum Said {
    Frame(Frame),
    Passed,
    Failed(String),
}

/// Standard input is a socket to the daemon.
pub fn serve_as_helper(user: &str) -> Result<()> {
    // A program that a module runs must not inherit the socket.
    let socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    dup2_stdin(File::open("/dev/null")?)?;
    let mut daemon = BufReader::new(socket);
    nix::sys::prctl::set_dumpable(false)?;
    let said = match authenticate(&CString::new(user)?, &mut daemon) {
        Ok(()) => Said::Passed,
        Err(error) => Said::Failed(format!("{error:#}")),
    };
    say(&daemon, &said)
}

fn authenticate(user: &CStr, daemon: &mut BufReader<UnixStream>) -> Result<()> {
    // libpam would take the service `other`, which may ask for less.
    ensure!(
        DIRECTORIES.iter().any(|it| Path::new(it).join("rbacctl").exists()),
        "/etc/pam.d/rbacctl is missing"
    );
    let conversation = Conversation { converse, data: ptr::from_mut(daemon).cast() };
    let mut handle = ptr::null_mut();
    // SAFETY: both are C strings, and what `conversation` points to outlives the handle.
    let started = unsafe { pam_start(SERVICE.as_ptr(), user.as_ptr(), &conversation, &mut handle) };
    ensure!(started == PAM_SUCCESS, "cannot start; check /etc/pam.d/rbacctl");
    // This process stays root's, so that the user cannot stop it while a module holds a lock.
    ensure!(
        !std::fs::read_to_string("/proc/self/maps")?.contains("/pam_rootok.so"),
        "pam_rootok would pass everybody; remove it from /etc/pam.d/rbacctl and /etc/pam.d/other"
    );

    // SAFETY: the handle is live until `pam_end`. Its user is null or a C string, and is read before
    // that. `pam_strerror` gives a static C string.
    let (status, is_same_user, why) = unsafe {
        let steps: [(&str, &dyn Fn() -> c_int); 4] = [
            ("", &|| pam_set_item(handle, PAM_RUSER, user.as_ptr().cast())),
            ("", &|| pam_fail_delay(handle, FAIL_DELAY)),
            ("", &|| pam_authenticate(handle, PAM_DISALLOW_NULL_AUTHTOK)),
            ("the account check of its service `rbacctl` says: ", &|| {
                pam_acct_mgmt(handle, PAM_DISALLOW_NULL_AUTHTOK)
            }),
        ];
        let mut outcomes = steps.iter().map(|(lead, step)| (*lead, step()));
        let (lead, status) =
            outcomes.find(|(_, it)| *it != PAM_SUCCESS).unwrap_or(("", PAM_SUCCESS));
        let mut proven = ptr::null();
        pam_get_item(handle, PAM_USER, &mut proven);
        let is_same_user = !proven.is_null() && CStr::from_ptr(proven) == user;
        let why =
            format!("{lead}{}", CStr::from_ptr(pam_strerror(handle, status)).to_string_lossy());
        pam_end(handle, status);
        (status, is_same_user, why)
    };
    ensure!(status == PAM_SUCCESS, why);
    ensure!(is_same_user, "a module has authenticated another user");
    Ok(())
}

/// # Safety
///
/// Only libpam calls this, with `count` messages and the `data` of [`authenticate`].
unsafe extern "C" fn converse(
    count: c_int,
    messages: *const *const Message,
    responses: *mut *mut Response,
    data: *mut c_void,
) -> c_int {
    let count = usize::try_from(count).unwrap_or(0);
    if !(1..=PAM_MAX_NUM_MSG).contains(&count) || messages.is_null() {
        return PAM_CONV_ERR;
    }
    // SAFETY: nothing else uses the socket during a call to libpam.
    let daemon = unsafe { &mut *data.cast::<BufReader<UnixStream>>() };
    let relay_nth = |index| {
        // SAFETY: Linux-PAM passes an array of pointers to messages, whose text is null or a C string.
        let (style, text) = unsafe {
            let Message { style, text } = **messages.add(index);
            (style, if text.is_null() { c"" } else { CStr::from_ptr(text) })
        };
        relay(daemon, style, text.to_string_lossy().into_owned())
    };
    let Ok(answers) = (0..count).map(relay_nth).collect::<Result<Vec<_>>>() else {
        return PAM_CONV_ERR;
    };
    if responses.is_null() {
        return if answers.iter().all(Option::is_none) { PAM_SUCCESS } else { PAM_CONV_ERR };
    }
    // SAFETY: the array has room for `count` zeroed responses, and each answer has `len` bytes. The
    // module frees both with `free`, and takes a null text as no answer.
    unsafe {
        let array = libc::calloc(count, size_of::<Response>()).cast::<Response>();
        if array.is_null() {
            return PAM_CONV_ERR;
        }
        for (index, answer) in answers.iter().enumerate() {
            let copy = |it: &Answer| libc::strndup(it.text.as_ptr().cast(), it.text.len());
            (*array.add(index)).text = answer.as_ref().map_or(ptr::null_mut(), copy);
        }
        *responses = array;
    }
    PAM_SUCCESS
}

fn relay(daemon: &mut BufReader<UnixStream>, style: c_int, text: String) -> Result<Option<Answer>> {
    let echo = match style {
        PAM_ERROR_MSG | PAM_TEXT_INFO => {
            return say(daemon, &Said::Frame(Frame::Notice { text })).map(|()| None);
        }
        PAM_PROMPT_ECHO_OFF | PAM_PROMPT_ECHO_ON => style == PAM_PROMPT_ECHO_ON,
        _ => bail!("a prompt of an unknown kind"),
    };
    say(daemon, &Said::Frame(Frame::Prompt { text, echo }))?;
    let mut line = Zeroizing::new(String::new());
    daemon.read_line(&mut line)?;
    let answer: Answer = serde_json::from_str(&line)?;
    ensure!(!answer.text.contains('\0'), "C would cut the answer short");
    Ok(Some(answer))
}

fn say(daemon: &BufReader<UnixStream>, said: &Said) -> Result<()> {
    Ok(daemon.get_ref().write_all(format!("{}\n", serde_json::to_string(said)?).as_bytes())?)
}
