//! `[services]`.

use rbac_terms::{SERVICE_SUFFIX, SLICE_SUFFIX, limits};

use super::keys::{section, service};
use super::node::Entry;
use super::scope::Scope;
use crate::{Subject, service_name};

const OTHER_UNITS: [&str; 9] =
    ["socket", "timer", "path", "target", "mount", "automount", "swap", "device", "scope"];

impl Scope<'_> {
    pub(super) fn read_services(&mut self) {
        for (written, entry) in self.subjects(&section::SERVICES, &service::TABLE) {
            let name = service_name(&written);
            if let Some((message, advice)) = self.fault_in_service(&written, &name) {
                self.report.error(entry.at, message, advice);
            } else {
                self.add_service(name, entry);
            }
        }
    }

    fn add_service(&mut self, name: String, entry: &Entry) {
        let read = self.subject(entry);
        let service = (self.policy.services.entry(name.into()))
            .or_insert_with(|| Subject { at: entry.at, ..Subject::default() });
        // Nothing in a sealed session can activate a role, so all of them are default roles.
        for role in read.assignments.iter().map(|it| it.role) {
            if !service.defaults.contains(&role) {
                service.defaults.push(role);
            }
        }
        service.add(read, self.domain);
    }

    fn fault_in_service(&self, written: &str, name: &str) -> Option<(String, String)> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || r":-_.\@*".contains(c);
        let services = &self.policy.services;
        if name == SERVICE_SUFFIX
            || name.len() > limits::FILE_NAME_BYTES
            || !name.chars().all(is_allowed)
        {
            let message = format!("`{}` is not a unit's name", written.escape_debug());
            Some((message, "write it as `systemctl list-units` does; `*` matches any part".into()))
        } else if name.ends_with(SLICE_SUFFIX)
            && ["-.", "user.", "user-", "."].iter().any(|it| name.starts_with(it))
        {
            let message = format!("`{written}` holds logins, which get no service's roles");
            Some((message, "give people their roles in [users] or [groups]".into()))
        } else if name.contains("**") {
            Some((format!("`{written}` has `**`"), "one `*` matches any part of a name".into()))
        } else if let Some((stem, kind)) =
            written.rsplit_once('.').filter(|(_, kind)| OTHER_UNITS.contains(kind))
        {
            let advice = match kind {
                "socket" | "timer" | "path" => {
                    format!("name the service that it starts, such as \"{stem}{SERVICE_SUFFIX}\"")
                }
                _ => "name a service, a slice, or `init` for systemd itself".into(),
            };
            Some((format!("`{written}` is a {kind} unit, and only services get roles"), advice))
        } else if services.len() >= limits::SERVICES && !services.contains_key(name) {
            let message = format!("a policy has at most {} services", limits::SERVICES);
            Some((message, "name several with one `*`".into()))
        } else {
            None
        }
    }
}
