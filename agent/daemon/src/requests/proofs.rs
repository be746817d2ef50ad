//! Making a change for which the caller may have to prove who they are, or to sign an order.

use rbac_engine::{Demand, Engine, Proof, Unsigned};
use rbac_fleet::member::Turn;
use rbac_terms::{Deed, Person, Reason, Refusal};

use super::caller::Peer;
use crate::core::{Core, Trail};
use crate::failure::{Claim, Failure};
use crate::proof::Proving;

/// What someone is about to do.
pub struct Intent<'a> {
    pub person: &'a Person,
    pub uid: u32,
    /// `None` if no proof can be needed, although a fleet may want a signature.
    pub deed: Option<Deed>,
}

impl Intent<'_> {
    /// [`Core::change`], with whatever the peer has proved. It is the engine that insists on proof.
    pub async fn carry_out<T>(
        self,
        core: &mut Core,
        mut turn: Option<Turn>,
        peer: &Peer,
        demand: impl FnOnce(&Engine) -> Demand,
        act: impl Fn(&mut Engine, &Proof, &mut Trail) -> Result<T, Refusal>,
    ) -> Result<T, Failure> {
        let Self { person, uid, deed } = self;
        let (proof, seal) = match &peer.proving {
            Proving::Done { user, deed: proved, proof, seal }
                if *user == person.name && deed.as_ref().is_none_or(|it| *it == **proved) =>
            {
                (proof.clone(), seal.as_deref().cloned())
            }
            Proving::Done { .. } => {
                let message = "what was proved is no longer what is asked";
                return Err(Refusal::new(Reason::ProofFailed, message, "try again").into());
            }
            Proving::Impossible => Default::default(),
            Proving::Offered => {
                let mut trial = core.copy_of_engine(turn.as_mut());
                deed.iter().for_each(|_| trial.update_groups(person));
                let demand = demand(&trial);
                let may_be_order =
                    trial.membership().is_some() && !matches!(deed, Some(Deed::Activate { .. }));
                // Nobody is asked for a touch or a code only to be refused.
                let (tried, unsigned) = match may_be_order || !demand.is_empty() {
                    true => trial.sealed(None, |it| {
                        act(it, &demand.if_met(), &mut Trail::default()).map(drop)
                    }),
                    false => (Ok(()), None),
                };
                tried?;
                if let Some(claim) = claim_of(person, uid, deed.clone(), demand, unsigned) {
                    if !claim.is_optional {
                        core.check_room(uid)?;
                    }
                    return Err(Failure::Unproven(claim.into()));
                }
                Default::default()
            }
        };
        core.change(turn, |engine, trail| {
            if deed.is_some() {
                engine.update_groups(person);
                trail.payer = Some(uid);
            }
            let (done, unsigned) = engine.sealed(seal, |engine| act(engine, &proof, trail));
            peer.unsigned.set(unsigned.map(|it| it.is_shared));
            done
        })
        .await
    }
}

fn claim_of(
    person: &Person,
    uid: u32,
    deed: Option<Deed>,
    demand: Demand,
    unsigned: Option<Unsigned>,
) -> Option<Claim> {
    let (order, keys) = unsigned.map(|it| (it.order, it.keys)).unzip();
    let is_optional = demand.is_empty();
    let demand = if is_optional { Demand { keys: keys?, pam: false } } else { demand };
    let deed = deed.or(order.as_ref().map(|it| it.deed.clone())).filter(|_| !demand.is_empty())?;
    Some(Claim { user: person.name.clone(), uid, deed, demand, order, is_optional })
}
