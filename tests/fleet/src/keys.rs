//! People's SSH keys, the same in every run.

use anyhow::Result;
use rbac_engine::Order;
use rbac_terms::{NAMESPACE, Name};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{HashAlg, LineEnding, PrivateKey};

pub fn of(user: &str) -> PrivateKey {
    let mut seed = [0; 32];
    seed.iter_mut().zip(user.bytes()).for_each(|(byte, letter)| *byte = letter);
    Ed25519Keypair::from_seed(&seed).into()
}

pub fn fingerprint(key: &PrivateKey) -> Name {
    rbac_policy::keys::fingerprint(key.public_key().key_data())
}

pub fn sign(key: &PrivateKey, order: &Order) -> Result<String> {
    let text = order.challenge().to_string();
    Ok(key.sign(NAMESPACE, HashAlg::Sha512, text.as_bytes())?.to_pem(LineEnding::LF)?)
}

/// Writes the public key of `ann` for each `<ann>`.
pub fn filled_in(policy: &str) -> Result<String> {
    let mut pieces = policy.split('<');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for (user, rest) in pieces.filter_map(|it| it.split_once('>')) {
        text += &format!("'{}'{rest}", of(user).public_key().to_openssh()?);
    }
    Ok(text)
}
