//! Asking the user for a secret.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use rbac_host::text::printable_lines;
use rbac_terms::{Reason, Refusal};
use zeroize::Zeroizing;

const LINE_BYTES: usize = 4096;

/// On the terminal, or with none on standard input.
pub fn ask(prompt: &str, echo: bool) -> Result<Zeroizing<String>, Refusal> {
    let prompt = printable_lines(prompt);
    let answer = match File::options().read(true).write(true).open("/dev/tty") {
        Ok(_) if !echo => rpassword::prompt_password(&prompt).map(Zeroizing::new),
        Ok(mut terminal) => write!(terminal, "{prompt}").and_then(|()| read_line(terminal)),
        Err(_) => writeln!(io::stderr(), "{prompt}")
            .and_then(|()| read_line(io::stdin().as_fd().try_clone_to_owned()?.into())),
    };
    answer.map_err(|error| {
        let message = format!("cannot read an answer to `{}`: {error}", prompt.trim());
        Refusal::new(Reason::ProofNeeded, message, "run this on a terminal, as with `ssh -t`")
    })
}

/// A byte at a time, so that what follows is left for the command.
fn read_line(mut input: File) -> io::Result<Zeroizing<String>> {
    let (mut line, mut byte) = (Zeroizing::new(Vec::with_capacity(LINE_BYTES)), [0]);
    while line.len() < LINE_BYTES {
        match input.read(&mut byte)? {
            0 if line.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
            1 if byte != *b"\n" => line.extend(byte),
            _ => break,
        }
    }
    Ok(str::from_utf8(&line).map_err(io::Error::other)?.to_owned().into())
}
