//! The calls into NSS that nix lacks, or limits to a megabyte.

use std::ffi::{CStr, CString, c_char, c_int};
use std::io;
use std::mem::MaybeUninit;

use rbac_terms::{DAY, Instant, Name};

const FIRST_BUFFER: usize = 4096;
/// Room for some ten million members. It only stops a module that always asks for more.
const LARGEST_BUFFER: usize = 1 << 28;

#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub name: Name,
    pub gid: u32,
    /// Some directories list none.
    pub members: Vec<Name>,
}

pub fn group_by_name(name: &str) -> io::Result<Option<Group>> {
    let name = CString::new(name)?;
    // SAFETY: the name is a C string, and `look_up` passes valid pointers and then a filled entry.
    unsafe {
        look_up(
            |entry, buffer, length, found| {
                libc::getgrnam_r(name.as_ptr(), entry, buffer, length, found)
            },
            |entry| copy(entry, true),
        )
    }
}

pub fn group_name(gid: u32) -> io::Result<Option<Name>> {
    // SAFETY: `look_up` passes valid pointers and then a filled entry.
    unsafe {
        look_up(
            |entry, buffer, length, found| libc::getgrgid_r(gid, entry, buffer, length, found),
            |entry| copy(entry, false).name,
        )
    }
}

/// When the account expires, as `usermod -e` sets it. Only root can ask.
pub fn expiry_of(user: &str) -> io::Result<Option<Instant>> {
    let name = CString::new(user)?;
    // SAFETY: the name is a C string, and `look_up` passes valid pointers.
    let call = |entry, buffer, length, found| unsafe {
        libc::getspnam_r(name.as_ptr(), entry, buffer, length, found)
    };
    let day = match look_up(call, |entry| entry.sp_expire) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        day => day?,
    };
    Ok(day.filter(|day| *day >= 0).map(|day| Instant(day.saturating_mul(DAY))))
}

/// `read` is given the entry while its buffer is alive.
fn look_up<Entry, T>(
    call: impl Fn(*mut Entry, *mut c_char, usize, *mut *mut Entry) -> c_int,
    read: impl FnOnce(&Entry) -> T,
) -> io::Result<Option<T>> {
    let mut length = FIRST_BUFFER;
    loop {
        let mut buffer = Vec::<c_char>::with_capacity(length);
        let (mut entry, mut found) = (MaybeUninit::uninit(), std::ptr::null_mut());
        match call(entry.as_mut_ptr(), buffer.as_mut_ptr(), length, &mut found) {
            // SAFETY: on success `found` is null, or `entry` filled in with pointers into `buffer`.
            0 => return Ok(unsafe { found.as_ref() }.map(read)),
            libc::ERANGE if length < LARGEST_BUFFER => length *= 4,
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

/// # Safety
///
/// NSS has filled in `entry`, and its buffer is alive.
unsafe fn copy(entry: &libc::group, with_members: bool) -> Group {
    // SAFETY: the name and each member are C strings, and a null pointer ends the members.
    unsafe {
        let text = |pointer: *const c_char| Name::from(&*CStr::from_ptr(pointer).to_string_lossy());
        let listed = (0..).take_while(|_| with_members && !entry.gr_mem.is_null());
        let members = listed.map(|index| entry.gr_mem.add(index).read_unaligned());
        let members = members.take_while(|it| !it.is_null()).map(|it| text(it)).collect();
        Group { name: text(entry.gr_name), gid: entry.gr_gid, members }
    }
}

#[derive(PartialEq)]
pub enum Reply {
    Found,
    /// Also from a module that is not installed.
    NotFound,
    Unavailable,
}

/// Asks one module directly, since the C library reports only what the last of them said.
pub fn ask_module(module: &str, group: &str) -> Reply {
    type Lookup = unsafe extern "C" fn(
        *const c_char,
        *mut libc::group,
        *mut c_char,
        usize,
        *mut c_int,
    ) -> c_int;
    const NSS_STATUS_NOTFOUND: c_int = 0;

    let names =
        [format!("libnss_{module}.so.2"), format!("_nss_{module}_getgrnam_r"), group.into()];
    let [Ok(library), Ok(function), Ok(group)] = names.map(CString::new) else {
        return Reply::NotFound;
    };
    let (mut entry, mut buffer, mut errno) = (MaybeUninit::uninit(), [0; FIRST_BUFFER], 0);
    // SAFETY: the C library loads the same module, and never unloads it either. Every module's
    // function of this name has this signature, and the pointers are valid for the call.
    let status = unsafe {
        let library = libc::dlopen(library.as_ptr(), libc::RTLD_LAZY);
        let function =
            if library.is_null() { library } else { libc::dlsym(library, function.as_ptr()) };
        let Some(lookup) = std::mem::transmute::<*mut libc::c_void, Option<Lookup>>(function)
        else {
            return Reply::NotFound;
        };
        lookup(group.as_ptr(), entry.as_mut_ptr(), buffer.as_mut_ptr(), buffer.len(), &mut errno)
    };
    match status {
        NSS_STATUS_NOTFOUND => Reply::NotFound,
        // A group that does not fit the buffer is there all the same.
        ..NSS_STATUS_NOTFOUND if errno != libc::ERANGE => Reply::Unavailable,
        _ => Reply::Found,
    }
}
