//! `cargo xtask` runs this.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use rbac_rig::demo;
use rbac_rig::guests::Pair;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["demo"] => demo::play(&mut Pair::join()?),
        ["pipe", socket] => pipe(socket),
        _ => bail!("usage: rbac-rig demo | pipe SOCKET"),
    }
}

/// QEMU starts one for each connection that a guest makes. Errors would go to the guest.
fn pipe(socket: &str) -> Result<()> {
    fn copy(mut from: impl Read, mut to: impl Write) -> ! {
        let mut buffer = [0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if to.write_all(&buffer[..length]).and_then(|()| to.flush()).is_err() {
                break;
            }
        }
        std::process::exit(0)
    }
    let Ok(stream) = UnixStream::connect(socket) else { return Ok(()) };
    let reading = stream.try_clone()?;
    std::thread::spawn(move || copy(reading, std::io::stdout()));
    copy(std::io::stdin(), stream)
}
