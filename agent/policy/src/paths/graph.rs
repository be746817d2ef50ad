//! Policy paths as a graph in which each name leads to one node, however many patterns it matches.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::hash::Hash;
use std::path::Path;

use super::{as_pattern, names_of};
use crate::glob;
use crate::glob::{Automaton, Budget, TooIntricate};

/// What merging one node costs of the budget's steps, since it takes memory too.
const STEPS_FOR_A_NODE: usize = 100;

pub struct Claim<'a, T> {
    pub key: &'a OsStr,
    /// `None` only marks the name as [`Node::is_watched`].
    pub owner: Option<T>,
    /// How many names of the policy's path are patterns. A key from a mount's root may have fewer.
    pub patterns: usize,
}

/// A node comes after all that it leads to, so the root is the last.
pub struct Graph<'a, T> {
    pub nodes: Vec<Node<'a, T>>,
    pub machines: Vec<Machine>,
    /// Keys of different owners that claim some name equally.
    pub ties: Vec<[&'a OsStr; 2]>,
}

pub struct Node<'a, T> {
    pub owner: T,
    /// It is claimed itself, rather than through a directory above it.
    pub is_named: bool,
    /// A claim leads to it or through it with no pattern on the way.
    pub is_spelled_out: bool,
    /// No claim has its own name, except as a pattern.
    pub is_matched: bool,
    pub is_watched: bool,
    pub names: Vec<(&'a [u8], usize)>,
    /// For all other names.
    pub machine: Option<usize>,
}

pub struct Machine {
    pub automaton: Automaton,
    /// For each state, the node of a name that ends there.
    pub ends: Vec<Option<usize>>,
}

impl Machine {
    fn end_of(&self, name: &[u8]) -> Option<usize> {
        let next = |state: usize, byte: &u8| {
            let state = &self.automaton.states[state];
            state.edges.iter().find(|it| it.0 == *byte).map(|it| it.1).or(state.otherwise)
        };
        self.ends[name.iter().try_fold(0, next)?]
    }
}

/// The limits on patterns were passed, at or near this key.
#[derive(Debug)]
pub struct Overflow<'a>(pub &'a OsStr);

/// The claims, as the tree of their names.
struct Branch<'a, T> {
    /// Of any claim at or beneath it.
    key: &'a OsStr,
    claim: Option<Claim<'a, T>>,
    is_spelled_out: bool,
    is_matched: bool,
    is_watched: bool,
    /// Patterns sort first.
    children: BTreeMap<&'a [u8], usize>,
}

struct Builder<'a, 'b, T> {
    branches: &'b [Branch<'a, T>],
    tied: T,
    graph: Graph<'a, T>,
    budget: Budget,
    nodes: HashMap<(Vec<usize>, T), usize>,
    machines: HashMap<(Vec<usize>, Option<T>), usize>,
}

impl<'a, T: Copy + Eq + Hash> Graph<'a, T> {
    /// What nothing claims is `outside`'s, and what is in a tie is `tied`'s. Of two claims with one
    /// key, the later stands.
    pub fn of(
        claims: impl Iterator<Item = Claim<'a, T>>,
        outside: T,
        tied: T,
    ) -> Result<Self, Overflow<'a>> {
        let mut builder = Builder {
            branches: &branches(claims),
            tied,
            graph: Self { nodes: Vec::new(), machines: Vec::new(), ties: Vec::new() },
            budget: Budget::default(),
            nodes: HashMap::new(),
            machines: HashMap::new(),
        };
        builder.node(vec![0], outside)?;
        Ok(builder.graph)
    }

    /// The last node on the way to a real path, and whether it is that path's own.
    pub fn nearest(&self, path: &Path) -> (usize, bool) {
        let mut at = self.nodes.len() - 1;
        for name in names_of(path) {
            let Node { names, machine, .. } = &self.nodes[at];
            let named = names.binary_search_by_key(&name, |it| it.0).ok().map(|it| names[it].1);
            let Some(next) = named.or_else(|| self.machines[(*machine)?].end_of(name)) else {
                return (at, false);
            };
            at = next;
        }
        (at, true)
    }
}

fn branches<'a, T>(claims: impl Iterator<Item = Claim<'a, T>>) -> Vec<Branch<'a, T>> {
    let bare = |key| Branch {
        key,
        claim: None,
        is_spelled_out: false,
        is_matched: true,
        is_watched: false,
        children: BTreeMap::new(),
    };
    let mut branches = vec![bare(OsStr::new("/"))];
    for claim in claims {
        let mut is_spelled_out =
            claim.owner.is_some() && claim.patterns == super::patterns_in(claim.key);
        let mut at = 0;
        for name in names_of(claim.key) {
            let fresh = branches.len();
            at = *branches[at].children.entry(name).or_insert(fresh);
            if at == fresh {
                branches.push(bare(claim.key));
            }
            is_spelled_out &= as_pattern(name).is_none();
            branches[at].is_spelled_out |= is_spelled_out;
            branches[at].is_matched &= claim.owner.is_none() || as_pattern(name).is_some();
        }
        match claim.owner {
            Some(_) => branches[at].claim = Some(claim),
            None => branches[at].is_watched = true,
        }
    }
    branches
}

impl<'a, T: Copy + Eq + Hash> Builder<'a, '_, T> {
    /// For a name that all of `reached` lead to, in a directory that is `above`'s.
    fn node(&mut self, reached: Vec<usize>, above: T) -> Result<usize, Overflow<'a>> {
        let all = self.branches;
        let branches = || reached.iter().map(|it| &all[*it]);
        let claimed = self.owner(&reached);
        let (owner, is_spelled_out) =
            (claimed.unwrap_or(above), branches().any(|it| it.is_spelled_out));
        // Only one path leads to a node that is spelled out, so it is never met again.
        if !is_spelled_out && let Some(known) = self.nodes.get(&(reached.clone(), owner)) {
            return Ok(*known);
        }
        let (mut by_name, mut patterns) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new());
        for (name, child) in branches().flat_map(|it| &it.children) {
            match as_pattern(name) {
                Some(pattern) => patterns.push((pattern, *child)),
                None => by_name.entry(*name).or_default().push(*child),
            }
        }
        let merged =
            if reached.len() > 1 { STEPS_FOR_A_NODE + by_name.len() + patterns.len() } else { 0 };
        let blamed = patterns.last().map(|it| it.1).or(reached.last().copied()).unwrap_or(0);
        let overflow = |TooIntricate| Overflow(all[blamed].key);
        self.budget.spend(0, merged + by_name.len() * patterns.len()).map_err(overflow)?;

        let mut names = Vec::with_capacity(by_name.len());
        for (name, mut children) in by_name {
            children.extend(patterns.iter().filter(|it| glob::matches(it.0, name)).map(|it| it.1));
            names.push((name, self.node(children, owner)?));
        }
        let machine =
            (!patterns.is_empty()).then(|| self.machine(&patterns, owner, overflow)).transpose()?;
        let is_watched = branches().any(|it| it.is_watched);
        let number = self.graph.nodes.len();
        self.graph.nodes.push(Node {
            owner,
            is_named: claimed.is_some(),
            is_spelled_out,
            is_matched: branches().all(|it| it.is_matched),
            is_watched,
            names,
            machine,
        });
        if !is_spelled_out {
            self.nodes.insert((reached, owner), number);
        }
        Ok(number)
    }

    fn owner(&mut self, reached: &[usize]) -> Option<T> {
        let claims = reached.iter().filter_map(|it| self.branches[*it].claim.as_ref());
        let best = claims.clone().min_by_key(|it| it.patterns)?;
        let mut equals = claims.filter(|it| it.patterns == best.patterns);
        let Some(rival) = equals.find(|it| it.owner != best.owner) else { return best.owner };
        self.graph.ties.push([best.key, rival.key]);
        Some(self.tied)
    }

    fn machine(
        &mut self,
        patterns: &[(&[u8], usize)],
        above: T,
        overflow: impl Fn(TooIntricate) -> Overflow<'a>,
    ) -> Result<usize, Overflow<'a>> {
        let (texts, children): (Vec<&[u8]>, Vec<usize>) = patterns.iter().copied().unzip();
        let inherits = children.iter().any(|it| self.branches[*it].claim.is_none());
        let key = (children, inherits.then_some(above));
        if let Some(known) = self.machines.get(&key) {
            return Ok(*known);
        }
        let automaton = Automaton::of(&texts, &mut self.budget).map_err(overflow)?;
        let mut ends = Vec::new();
        for state in &automaton.states {
            let reached: Vec<usize> = state.matching.iter().map(|it| key.0[*it]).collect();
            ends.push((!reached.is_empty()).then(|| self.node(reached, above)).transpose()?);
        }
        self.graph.machines.push(Machine { automaton, ends });
        self.machines.insert(key, self.graph.machines.len() - 1);
        Ok(self.graph.machines.len() - 1)
    }
}
