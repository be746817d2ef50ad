//! Settings, large policies, and what etcd lets a host do.

use std::path::Path;
use std::time::Duration;

use rbac_fleet::config::Config;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::release::{Head, NAMESPACE, Release, Text};
use rbac_terms::{Snapshot, limits};

use crate::support::*;

#[test]
fn mistakes_in_the_settings_are_named() {
    let key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g";
    let sound = format!(
        "endpoints = ['http://[::1]:2379']\nprefix = '/p/'\nhost = 'db1'\nsigners = ['{key}']\n"
    );
    let parse = |text: &str| Config::parse(text, Path::new("/"));
    assert_eq!(&*parse(&sound).unwrap().membership.fleet, "/p");
    let cases = [
        ("[::1]", "etcd.example", "must be https"),
        ("[::1]", "127.0.0.1.example", "must be https"),
        ("[::1]", "localhost@etcd.example", "must be https"),
        ("http:", "https:", "needs `ca`"),
        ("http://", "", "must start with https"),
        ("'/p/'", "'/'", "`prefix` must look like"),
        ("'db1'", "'db/1'", "is no host name"),
        ("host =", "hots =", "unknown field"),
        ("host =", "ca = 'ca.pem'\nhost =", "give all three"),
        ("host =", "lease = '1s'\nhost =", "from 2s"),
        ("host =", "max_offline = '10s'\nhost =", "shorter than `lease`"),
        (key, "nonsense", "not an SSH public key"),
    ];
    for (old, new, cause) in cases {
        let error = format!("{:#}", parse(&sound.replace(old, new)).unwrap_err());
        assert!(error.contains(cause), "{new}: {error}");
    }
}

#[test]
fn the_largest_policy_goes_through_etcd_under_a_signature_by_openssh() -> Result<()> {
    block_on(async {
        let cluster = Cluster::start(1, false, &[])?;
        let config =
            Config::parse(&cluster.config("a", &cluster.addresses(), "")?, cluster.path())?;
        let etcd = Etcd::reach(&config, Duration::from_secs(60)).await?;
        let snapshot = Snapshot::of_text("/policy.toml", &"# \"\n".repeat(limits::BYTES / 4));
        let (text, bytes) = Text::of(&snapshot)?;
        text.upload(&etcd, &config.keys, &bytes).await?;

        let old = Release::default();
        let release = old.successor(&config, Instant(SECOND)).with_stable(text.clone());
        let signed = serde_json::to_string(&release)?;
        let head = |namespace: &str| Head {
            signature: cluster
                .sh(&format!(
                    "printf %s '{signed}' | ssh-keygen -q -Y sign -n {namespace} -f signer"
                ))
                .unwrap(),
            release: signed.clone(),
        };
        assert!(Release::verify(&serde_json::to_vec(&head("rbacd"))?, &config).is_err());
        assert!(release.publish(&etcd, &config.keys, &head(NAMESPACE), (&old, 7)).await?.is_none());
        assert!(release.publish(&etcd, &config.keys, &head(NAMESPACE), (&old, 0)).await?.is_some());

        let stored = etcd.get(&config.keys.head()).await?.unwrap();
        assert_eq!(Release::verify(stored.value(), &config)?.0, release);
        assert!(text.open(&text.download(&etcd, &config.keys).await?)? == snapshot);
        Ok(())
    })
}
