//! Package managers replace governed files.

use crate::support::*;

const FILES: [&str; 4] = ["bin/tool", "etc/tool.conf", "new/deep/data/file", "lib/key.pem"];

/// Release 2 adds a directory and a symlink, neither of which is there when the policy is loaded.
fn stage(test: &Test, release: u32) {
    let root = format!("stage{release}{}/root", test.directory.display());
    for file in FILES.iter().filter(|it| release == 2 || !it.starts_with("new")) {
        sh(&format!("install -D /dev/null {root}/{file}; echo {release} > {root}/{file}"))
            .succeeds();
    }
    if release == 2 {
        sh(&format!("ln -s tool {root}/bin/alias")).succeeds();
    }
}

/// `upgrade` replaces release 1 by 2, while someone with no role tries every name beside the files.
fn is_upgraded_and_governed_throughout(test: &Test, upgrade: &str) {
    test.load(&governing(&[
        "root/bin/tool",
        "root/bin/alias",
        "root/etc/tool.conf",
        "root/new/deep/data",
        "root/lib/*.pem",
    ]));
    as_writer("echo edited >> root/etc/tool.conf");
    let prier = spawn(|_| {
        while !std::fs::exists("done").unwrap() {
            let entries =
                ["root/bin", "root/etc", "root/lib"].map(|it| std::fs::read_dir(it).unwrap());
            for path in entries.into_iter().flatten().map(|it| it.unwrap().path()) {
                assert!(std::fs::read(&path).is_err(), "{path:?}");
            }
            std::thread::yield_now();
        }
    });
    as_writer(upgrade);
    put("done");
    prier.finish();
    as_writer(
        "test $(cat root/bin/alias root/new/deep/data/file root/lib/key.pem | tr -d '\\n') = 222",
    );
    let left = sh("ls -d root/etc/*").succeeds().stdout;
    assert_eq!(left.lines().count(), 2, "{left}");
    for path in FILES.map(|it| format!("root/{it}")).into_iter().chain(left.lines().map(Into::into))
    {
        needs("reader", "runner", || std::fs::read(&path));
    }
}

#[test]
fn dpkg_upgrades_files_conffiles_and_new_directories() {
    let test = Test::new();
    for release in [1, 2] {
        stage(&test, release);
        sh(&format!(
            "mkdir -m 755 stage{release}/DEBIAN; cd stage{release}/DEBIAN; echo {}/root/etc/tool.conf > conffiles
            printf 'Package: tool\\nVersion: {release}\\nArchitecture: all\\nMaintainer: x\\nDescription: x\\n' > control
            cd ../..; dpkg-deb -Znone -b stage{release} {release}.deb",
            test.directory.display()
        ))
        .succeeds();
    }
    // A database of its own is much quicker to read than the host's.
    let dpkg = "dpkg --admindir=db --force-confnew -i";
    sh(&format!("mkdir -p db/updates db/info; : > db/status; {dpkg} 1.deb")).succeeds();
    is_upgraded_and_governed_throughout(&test, &format!("{dpkg} 2.deb"));
}

#[test]
fn rpm_upgrades_files_configuration_and_new_directories() {
    let test = Test::new();
    let here = test.directory.display();
    for release in [1, 2] {
        stage(&test, release);
        let new = if release == 2 { format!("{here}/root/new") } else { String::new() };
        let spec = format!(
            "Name: tool\nVersion: {release}\nRelease: 1\nSummary: x\nLicense: x\nBuildArch: noarch\nAutoReqProv: no\n\
             %description\n%files\n{here}/root/bin\n{here}/root/lib\n%config {here}/root/etc/tool.conf\n{new}\n"
        );
        std::fs::write("spec", spec).unwrap();
        sh(&format!("rpmbuild -bb -D '_topdir {here}/rpm' -D '__check_files %nil' --buildroot {here}/stage{release} spec")).succeeds();
    }
    let rpm = format!("rpm --dbpath {here}/db -U --nodeps rpm/RPMS/noarch/tool");
    sh(&format!("{rpm}-1-*")).succeeds();
    is_upgraded_and_governed_throughout(&test, &format!("{rpm}-2-*"));
}
