//! Signing as `ssh-keygen -Y sign` does.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use rbac_policy::keys::{fingerprint, is_security_key};
use rbac_terms::{Name, Reason, Refusal};
use ssh_key::public::KeyData;
use ssh_key::{HashAlg, LineEnding, PrivateKey, PublicKey, SshSig};
use zeroize::Zeroizing;

use super::agent::Agent;
use super::terminal;
use crate::output::Output;

const HASH: HashAlg = HashAlg::Sha512;

pub struct Signer<'a> {
    pub out: &'a Output,
    pub namespace: &'a str,
    pub text: &'a str,
}

impl Signer<'_> {
    /// `accepted` has the fingerprints of the user's keys. With none, the key in `file` will do.
    pub fn sign(
        &self,
        user: &str,
        accepted: &[Name],
        file: Option<&Path>,
    ) -> Result<String, Refusal> {
        let signed = match file {
            Some(file) => {
                self.with_file(accepted, file).with_context(|| file.display().to_string())
            }
            None => self.with_agent(accepted),
        };
        signed.map_err(|error| {
            Refusal::new(
                Reason::ProofNeeded,
                format!("this needs a signature by one of {user}'s keys: {error:#}"),
                format!(
                    "add {} to ssh-agent and forward that with `ssh -A`, or use --key FILE",
                    accepted.join(" or ")
                ),
            )
        })
    }

    fn with_agent(&self, accepted: &[Name]) -> Result<String> {
        let (mut agent, data) =
            (Agent::connect()?, SshSig::signed_data(self.namespace, HASH, self.text.as_bytes())?);
        let mut failure = anyhow!("ssh-agent has none of them");
        for key in agent.keys()?.into_iter().filter(|key| accepted.contains(&fingerprint(key))) {
            if is_security_key(&key) {
                self.out.complain("touch your security key if it asks");
            }
            match agent.sign(&key, &data) {
                Ok(signature) => {
                    return Ok(SshSig::new(key, self.namespace, HASH, signature)?
                        .to_pem(LineEnding::LF)?);
                }
                Err(error) => {
                    failure = anyhow!("{error}, as it does unless confirmed, or after `ssh-add -h`")
                }
            }
        }
        Err(failure)
    }

    /// A public key chooses among those of the agent.
    fn with_file(&self, accepted: &[Name], file: &Path) -> Result<String> {
        let content = Zeroizing::new(std::fs::read_to_string(file)?);
        let chosen = |key: &KeyData| {
            let own = fingerprint(key);
            ensure!(accepted.is_empty() || accepted.contains(&own), "{own} is not one of them");
            Ok([own])
        };
        if let Ok(public) = PublicKey::from_openssh(&content) {
            return self.with_agent(&chosen(public.key_data())?);
        }
        let Ok(mut private) = PrivateKey::from_openssh(content.as_bytes()) else {
            return self.with_ssh_keygen(file);
        };
        let own = chosen(private.public_key().key_data())?;
        if is_security_key(private.public_key().key_data()) {
            return self.with_ssh_keygen(file);
        }
        if private.is_encrypted() {
            if let Ok(signature) = self.with_agent(&own) {
                return Ok(signature);
            }
            let passphrase = terminal::ask(&format!("Passphrase for {}: ", file.display()), false)?;
            private = private
                .decrypt(passphrase.as_bytes())
                .map_err(|error| anyhow!("the passphrase is wrong ({error})"))?;
        }
        Ok(private.sign(self.namespace, HASH, self.text.as_bytes())?.to_pem(LineEnding::LF)?)
    }

    /// For a key that needs its hardware, or is in an older format.
    fn with_ssh_keygen(&self, file: &Path) -> Result<String> {
        let mut command = Command::new("ssh-keygen");
        command.args(["-q", "-Y", "sign", "-n", self.namespace, "-f"]).arg(file);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process =
            spawned.context("only ssh-keygen can use this file, and it does not start")?;
        // If it does not read, its status says so.
        let _ = process.stdin.take().map(|mut input| input.write_all(self.text.as_bytes()));
        let output = process.wait_with_output()?;
        ensure!(output.status.success(), "ssh-keygen cannot sign with it");
        Ok(String::from_utf8(output.stdout)?)
    }
}
