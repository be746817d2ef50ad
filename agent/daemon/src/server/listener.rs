//! The socket, and how many connections each user may hold.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use rbac_protocol::Reply;
use rbac_terms::{Reason, Refusal};
use tokio::net::{UnixListener, UnixStream};

use super::connection;
use crate::daemon::Daemon;
use crate::fleet::Fleet;

const PER_USER: usize = 64;
/// Root is outside this, so that logins go on whoever else is connected.
const ALL_USERS: usize = 2048;
const FOR_ROOT: usize = 1024;

/// Under another name until it is ready, so that no client meets it half set up.
pub fn bind(path: &Path) -> Result<UnixListener> {
    let directory = path.parent().context("the socket's path has no directory")?;
    if !directory.as_os_str().is_empty() && !directory.exists() {
        DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }
    let draft = path.with_added_extension("new");
    for existing in [path, &draft] {
        let is_other_file =
            fs::symlink_metadata(existing).is_ok_and(|it| !it.file_type().is_socket());
        ensure!(!is_other_file, "{} exists and is not a socket", existing.display());
    }
    let _ = fs::remove_file(&draft);
    let listener = UnixListener::bind(&draft)?;
    setsockopt(&listener, sockopt::PassCred, &true)?;
    fs::set_permissions(&draft, Permissions::from_mode(0o666))?;
    fs::rename(draft, path)?;
    Ok(listener)
}

pub async fn accept(listener: UnixListener, daemon: Rc<Daemon>, fleet: Option<Rc<Fleet>>) {
    let open: Rc<RefCell<HashMap<u32, usize>>> = Rc::default();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors or memory; trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(credentials) = stream.peer_cred() else { continue };
        let (pid, uid) = (credentials.pid().unwrap_or(0) as u32, credentials.uid());
        let owner = if uid == 0 { 0 } else { login_uid(pid).unwrap_or(uid) };
        if !has_room(&open.borrow(), owner) {
            turn_away(stream);
            continue;
        }
        *open.borrow_mut().entry(owner).or_default() += 1;
        let (daemon, fleet, open) = (daemon.clone(), fleet.clone(), open.clone());
        tokio::task::spawn_local(async move {
            connection::serve(stream, pid, uid, &daemon, fleet.as_deref()).await;
            let mut open = open.borrow_mut();
            open.entry(owner).and_modify(|count| *count -= 1);
            open.retain(|_, count| *count > 0);
            daemon.changed.notify_one();
        });
    }
}

/// Someone with subordinate uids has one login for all of them.
fn login_uid(pid: u32) -> Option<u32> {
    let uid = fs::read_to_string(format!("/proc/{pid}/loginuid")).ok()?.parse().ok()?;
    (uid != 0 && uid != u32::MAX).then_some(uid)
}

fn has_room(open: &HashMap<u32, usize>, uid: u32) -> bool {
    let count = |uid| open.get(&uid).copied().unwrap_or(0);
    if uid == 0 {
        count(0) < FOR_ROOT
    } else {
        count(uid) < PER_USER && open.values().sum::<usize>() - count(0) < ALL_USERS
    }
}

fn turn_away(stream: UnixStream) {
    let refusal = Refusal::new(
        Reason::TooMany,
        "you have too many connections to rbacd",
        "try again when some have finished",
    );
    if let (Ok(mut stream), Ok(line)) =
        (stream.into_std(), serde_json::to_string(&Reply::<()>::Refused(refusal)))
    {
        let _ = std::io::Write::write_all(&mut stream, format!("{line}\n").as_bytes());
    }
}
