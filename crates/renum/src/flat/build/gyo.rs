//! The GYO reduction: splits a join's hypergraph into connected cores and the acyclic ears that are attached to them.
//!
//! An *ear* is an atom that meets the rest of the join in the variables of just one other atom. Ears are removed while
//! there are any. What is left of a connected component is its *core*: one atom, or those that form cycles.

use crate::Join;
use crate::join::{VariableSet, members_of, set_of};

/// An atom that meets the rest of the join only in variables that its parent has.
#[derive(Debug, Clone)]
pub(crate) struct EarShape {
    pub atom: usize,
    pub key: VariableSet,
    pub ears: Vec<EarShape>,
    /// The place of the link that attaches the ear, if one does. The ear then shares no variable.
    pub link: Option<usize>,
}

/// An atom of a core. An acyclic component's core is a single member.
#[derive(Debug, Clone)]
pub(crate) struct MemberShape {
    pub atom: usize,
    pub variables: VariableSet,
    /// Whether this is only the atom's projection on the variables of the core. The atom itself,
    /// with the variables that lead to its own ears, is then the member's one ear.
    pub projected: bool,
    pub ears: Vec<EarShape>,
}

/// The core of each connected component, by GYO reduction. An atom that must be a root stays whole in the last.
pub(crate) fn cores(join: &Join) -> Vec<Vec<MemberShape>> {
    let member = |(atom, of): (usize, &crate::Atom)| MemberShape {
        atom,
        variables: set_of(&of.variables),
        projected: false,
        ears: linked_ears(atom, join),
    };
    let mut members: Vec<MemberShape> = join.free_atoms().map(member).collect();
    while let Some((ear, parent)) = next_ear(&members, join) {
        let key = shared(&members, ear);
        let (atom, ears) = (members[ear].atom, std::mem::take(&mut members[ear].ears));
        members[parent].ears.push(EarShape { atom, key, ears, link: None });
        members.remove(ear);
    }
    for place in 0..members.len() {
        let key = shared(&members, place);
        let member = &mut members[place];
        if key != 0 && key != member.variables && !join.is_root(member.atom) {
            let (atom, ears) = (member.atom, std::mem::take(&mut member.ears));
            member.ears = vec![EarShape { atom, key, ears, link: None }];
            (member.variables, member.projected) = (key, true);
        }
    }
    let mut cores = components(members);
    cores.sort_by_key(|core| core.iter().any(|member| join.is_root(member.atom)));
    cores
}

fn linked_ears(parent: usize, join: &Join) -> Vec<EarShape> {
    let links = join.links().iter().enumerate().filter(|(_, link)| link.parent == parent);
    let ear = |(place, link): (usize, &crate::Link)| EarShape {
        atom: link.child,
        key: 0,
        ears: linked_ears(link.child, join),
        link: Some(place),
    };
    links.map(ear).collect()
}

pub(crate) fn has_cyclic_component_among_several(join: &Join) -> bool {
    let cores = cores(join);
    cores.len() > 1 && cores.iter().any(|core| core.len() > 1)
}

/// Many variables of a core, any two of which are in one member. It is grown greedily from each.
pub(super) fn clique(core: &[MemberShape]) -> VariableSet {
    let around = |variable: usize| {
        let sets = core.iter().map(|member| member.variables).filter(|set| set >> variable & 1 == 1);
        sets.fold(0, |all, set| all | set) & !(1 << variable)
    };
    let grow = |first: usize| {
        let (mut clique, mut open): (VariableSet, _) = (1 << first, around(first));
        while let Some(next) = members_of(open)
            .max_by_key(|&variable| ((around(variable) & open).count_ones(), around(variable).count_ones()))
        {
            (clique, open) = (clique | 1 << next, open & around(next));
        }
        clique
    };
    let all = core.iter().fold(0, |all, member| all | member.variables);
    let edges =
        |clique: VariableSet| members_of(clique).map(|variable| around(variable).count_ones()).sum::<u32>();
    members_of(all).map(grow).max_by_key(|&clique| (clique.count_ones(), edges(clique))).unwrap_or(0)
}

/// The variables of one member that another has too.
fn shared(members: &[MemberShape], place: usize) -> VariableSet {
    let others = members.iter().enumerate().filter(|&(other, _)| other != place);
    members[place].variables & others.fold(0, |set, (_, member)| set | member.variables)
}

/// An ear and its parent. A parent costs a pass over its tuples and a leaf costs nothing, so
/// narrow atoms go first, and to the smallest parent. One that a root need not sort goes last. Bags go after those, and take all
/// the ears that they can, so that what is left beside them has no weight.
fn next_ear(members: &[MemberShape], join: &Join) -> Option<(usize, usize)> {
    let rows = |place: usize| join.atoms()[members[place].atom].table.rows();
    let is_bag = |place: usize| join.is_bag(members[place].atom);
    let with_parent = |ear: usize| {
        let key = shared(members, ear);
        let covers = |&parent: &usize| parent != ear && key & !members[parent].variables == 0;
        let parent = (0..members.len()).filter(covers).min_by_key(|&p| (!is_bag(p), rows(p)));
        parent.filter(|_| key != 0).map(|parent| (ear, parent))
    };
    let stays_unsorted = |ear: usize| join.unsorted_atom() == Some(members[ear].atom);
    let cost = |ear: usize| {
        (is_bag(ear), stays_unsorted(ear), members[ear].variables.count_ones(), u32::MAX - rows(ear))
    };
    let ears = (0..members.len()).filter(|&ear| !join.is_root(members[ear].atom)).filter_map(with_parent);
    ears.min_by_key(|&(ear, _)| cost(ear))
}

fn components(mut members: Vec<MemberShape>) -> Vec<Vec<MemberShape>> {
    let mut components = Vec::new();
    while !members.is_empty() {
        let mut component = vec![members.remove(0)];
        let mut reached = component[0].variables;
        while let Some(next) = members.iter().position(|m| m.variables & reached != 0) {
            reached |= members[next].variables;
            component.push(members.remove(next));
        }
        components.push(component);
    }
    components
}
