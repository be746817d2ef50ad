//! libpam unloads its modules at each `pam_end`, and this one must remember the process's logins.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
