//! Messages on standard error, which the journal timestamps.

use std::io::Write;

use log::{Level, LevelFilter, Log, Metadata, Record};
use rbac_host::text::printable_lines;

struct StandardError;

pub fn start(trace: bool) {
    if log::set_logger(&StandardError).is_ok() {
        log::set_max_level(if trace { LevelFilter::Debug } else { LevelFilter::Info });
    }
}

impl Log for StandardError {
    /// aya warns at every start that it has no type for task storage.
    fn enabled(&self, metadata: &Metadata) -> bool {
        !metadata.target().starts_with("aya") || metadata.level() == Level::Error
    }

    fn log(&self, record: &Record) {
        let level = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        if self.enabled(record.metadata()) {
            let line = format!("rbacd: {level}{}\n", printable_lines(&record.args().to_string()));
            // A full disk or a closed pipe must not stop the daemon.
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    fn flush(&self) {}
}
