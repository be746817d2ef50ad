//! Whether a fleet's etcd does what its hosts rely on.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rbac_fleet::config::Config;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::fitness;
use rbac_host::policy_files::Writers;
use rbac_host::readiness::Finding;

const CHECK: &str = "etcd";
const PATIENCE: Duration = Duration::from_secs(5);

/// Nothing on a host that is in no fleet.
pub fn check(file: &Path) -> Vec<Finding> {
    if !file.exists() {
        return Vec::new();
    }
    findings(file).unwrap_or_else(|error| vec![unknown(&error)])
}

fn findings(file: &Path) -> Result<Vec<Finding>> {
    let config = Config::load(file, Writers::Anyone)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let of_member = |endpoint: &String| {
        let examined = runtime.block_on(async {
            let etcd = Etcd::open(&config, endpoint, PATIENCE, Arc::default()).await?;
            fitness::examine(&etcd, &config).await
        });
        match examined {
            Ok((version, faults)) if faults.is_empty() => {
                vec![Finding::ok(CHECK, format!("{endpoint} runs {version}"))]
            }
            Ok((version, faults)) => (faults.iter())
                .map(|it| {
                    Finding::warning(
                        CHECK,
                        format!("{endpoint} runs {version}, and {}", it.fault),
                        it.fix,
                    )
                })
                .collect(),
            Err(error) => vec![unknown(&error)],
        }
    };
    Ok(config.endpoints.iter().flat_map(of_member).collect())
}

fn unknown(error: &anyhow::Error) -> Finding {
    Finding::warning(CHECK, format!("cannot ask: {error:#}"), "run this as root, and see fleet.md")
}
