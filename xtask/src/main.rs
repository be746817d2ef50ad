mod apt;mod guest;mod image;mod process;mod setup;
fn main() -> anyhow::Result<()> {
    setup::toolchain()?;
    for k in image::Kernel::ALL {
    let g = guest::Guest::new(k, guest::Processor::Emulated, "")?;
    println!("{}", g.run("uname -a; cat /sys/kernel/security/lsm; cat /proc/uptime; exit 3", |l| println!("{l}"))?);
    }
    Ok(())
}
