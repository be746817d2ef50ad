//! Making a change for which the caller may have to prove who they are.

use rbac_engine::{Demand, Engine, Proof};
use rbac_fleet::member::Turn;
use rbac_protocol::proof::Deed;
use rbac_terms::{Person, Reason, Refusal};

use super::caller::Peer;
use crate::core::{Core, Trail};
use crate::failure::{Claim, Failure};
use crate::proof::Proving;

/// What someone is about to do.
pub struct Intent<'a> {
    pub person: &'a Person,
    pub uid: u32,
    pub deed: Deed,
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
        let proof = match &peer.proving {
            Proving::Done { user, deed: proved, proof }
                if (user, &**proved) == (&person.name, &deed) =>
            {
                proof.clone()
            }
            Proving::Done { .. } => {
                let message = "what was proved is no longer what is asked";
                return Err(Refusal::new(Reason::ProofFailed, message, "try again").into());
            }
            Proving::Impossible => Proof::default(),
            Proving::Offered => {
                let mut trial = core.copy_of_engine(turn.as_mut());
                trial.update_groups(person);
                let demand = demand(&trial);
                if !demand.is_empty() {
                    // Nobody is asked for a touch or a code only to be refused.
                    act(&mut trial, &demand.if_met(), &mut Trail::default())?;
                    core.check_room(uid)?;
                    let user = person.name.clone();
                    return Err(Failure::Unproven(Box::new(Claim { user, uid, deed, demand })));
                }
                Proof::default()
            }
        };
        core.change(turn, |engine, trail| {
            engine.update_groups(person);
            trail.payer = Some(uid);
            act(engine, &proof, trail)
        })
        .await
    }
}
