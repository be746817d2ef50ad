//! Grants for one program, one's own files, new files or a port.

mod makers;
mod owners;
mod ports;
mod programs;
