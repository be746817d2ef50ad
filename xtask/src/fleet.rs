//! Two guests for the fleet's tests and its demo, which run on this machine and tell them what to do.

use std::process::Command;
use std::thread;

use anyhow::{Result, anyhow, ensure};

use crate::arch::Arch;
use crate::build::Built;
use crate::guest::{Guest, Processor, WITH_SYSTEMD, prepare};
use crate::kernel::Kernel;
use crate::process::run;
use crate::{dist, setup};

const OBEY: &str = include_str!("../guest/obey");
const HOSTS: [&str; 2] = ["db1", "web1"];
/// One for each member of etcd, and one for the scripts.
const PORTS: [u16; 4] = [1, 2, 3, 7];

/// `kernels` has one for each host. With `may_upgrade` they get the last release's package too.
pub fn drive(
    built: &Built,
    may_upgrade: bool,
    kernels: [Kernel; 2],
    processor: Processor,
    driver: &mut Command,
) -> Result<()> {
    setup::etcd()?;
    ensure!(kernels.iter().all(|it| it.arch == Arch::HOST), "a fleet runs only on this processor");
    let sockets = tempfile::tempdir()?;
    let processor =
        if processor == Processor::Emulated { Processor::EmulatedAlone } else { processor };
    let mut packages = vec![(dist::dist(built, built, sockets.path())?.deb, "/guest/rbacd.deb")];
    if may_upgrade {
        packages.push((dist::released()?, "/guest/released.deb"));
    }
    let mut guests = Vec::new();
    for (name, kernel) in HOSTS.into_iter().zip(kernels) {
        println!("{name}: Linux {}", prepare(kernel)?);
        let mut guest = Guest::new(kernel, processor, WITH_SYSTEMD)?;
        packages.iter().try_for_each(|(package, place)| guest.add(package, place))?;
        for port in PORTS {
            let socket = sockets.path().join(format!("{name}.{port}"));
            guest.forward(
                port,
                &format!("{} pipe {}", built.path("rbac-rig")?.display(), socket.display()),
            );
        }
        guests.push(guest);
    }
    thread::scope(|scope| {
        let running: Vec<_> =
            guests.iter().map(|it| scope.spawn(|| it.run(OBEY, |_| {}))).collect();
        let driven = run(driver.env("RBAC_GUESTS", sockets.path()));
        // A guest that has yet to be spoken to would wait for ever.
        guests.iter().for_each(Guest::stop);
        running.into_iter().try_for_each(|it| {
            it.join().map(drop).map_err(|_| anyhow!("a guest's thread panicked"))
        })?;
        driven
    })
}
