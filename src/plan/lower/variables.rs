//! Numbers the columns that are joined on.

use arrow::datatypes::DataType;
use renum::{LinkKind, Relation};

use crate::spec::{JoinSpec, Key, Link, Place, Variable};

/// The variables of a join: its keys first, and then the other columns that its links compare or its design needs.
pub(super) struct Variables<'a> {
    /// Those that at least two inputs have.
    pub keys: Vec<&'a Key>,
    compared: Vec<(Place, &'a DataType)>,
    pub links: Vec<renum::Link>,
    /// That of each column of the design.
    pub aimed: Vec<usize>,
}

impl<'a> Variables<'a> {
    pub(super) fn of(spec: &'a JoinSpec, aimed: &'a [(Place, DataType)]) -> Self {
        let is_shared = |key: &&Key| key.places.iter().any(|place| place.input != key.places[0].input);
        let keys = spec.keys.iter().filter(is_shared).collect();
        let mut variables = Self { keys, compared: Vec::new(), links: Vec::new(), aimed: Vec::new() };
        spec.links.iter().for_each(|link| variables.add(link));
        variables.aimed =
            aimed.iter().map(|(place, data_type)| variables.number(*place, data_type, &[])).collect();
        variables
    }

    fn add(&mut self, link: &'a Link) {
        let (mut comparisons, mut equated) = (Vec::new(), Vec::new());
        for own in &link.comparisons {
            let parent = self.number(Place { input: link.parent, column: own.parent }, &own.data_type, &[]);
            let child = self.number(Place { input: link.child, column: own.child }, &own.data_type, &equated);
            equated.extend((own.relation == Relation::Equal).then_some(child));
            comparisons.push(renum::Comparison { child, relation: own.relation, parent });
        }
        self.links.push(renum::Link { parent: link.parent, child: link.child, kind: link.kind, comparisons });
    }

    /// A variable for the column at `place` that is not `taken`. It is a new one only if it must be.
    fn number(&mut self, place: Place, data_type: &'a DataType, taken: &[usize]) -> usize {
        let keys = self.keys.iter().map(|key| key.places.contains(&place) && key.data_type == *data_type);
        let fitting = keys.chain(self.compared.iter().map(|&known| known == (place, data_type)));
        let known = fitting.enumerate().position(|(variable, fits)| fits && !taken.contains(&variable));
        known.unwrap_or_else(|| {
            self.compared.push((place, data_type));
            self.keys.len() + self.compared.len() - 1
        })
    }

    pub(super) fn described(&self) -> Vec<Variable> {
        let keys = self.keys.iter().map(|key| (Some(key.name.clone()), &key.data_type));
        let all = keys.chain(self.compared.iter().map(|&(_, data_type)| (None, data_type)));
        all.map(|(name, data_type)| Variable { name, data_type: data_type.clone() }).collect()
    }

    /// Each column of `input` that has a variable, ascending, with that variable.
    pub(super) fn of_input(&self, input: usize) -> Vec<(usize, usize)> {
        let keys = self.keys.iter().map(|key| key.places.iter().find(|place| place.input == input));
        let all = keys.chain(self.compared.iter().map(|(place, _)| (place.input == input).then_some(place)));
        let mut own: Vec<_> =
            all.enumerate().filter_map(|(variable, place)| Some((place?.column, variable))).collect();
        own.sort_unstable();
        own
    }
}

/// What `EXPLAIN` says of the links of `spec`, and of the inputs that are computed in full.
pub(super) fn remarks(spec: &JoinSpec) -> Vec<(&'static str, String)> {
    let describe = |link: &Link| {
        let kind = match link.kind {
            LinkKind::Inner => "inner",
            LinkKind::Optional => "left",
            LinkKind::Semi => "semi",
            LinkKind::Anti => "anti",
        };
        let texts: Vec<&str> = link.comparisons.iter().map(|own| own.text.as_str()).collect();
        let on = if texts.is_empty() { "true".to_owned() } else { texts.join(" AND ") };
        format!("{kind} {} ON {on}", spec.inputs[link.child].label)
    };
    let links: Vec<String> = spec.links.iter().map(describe).collect();
    let computed =
        spec.inputs.iter().filter_map(|input| Some(format!("{}: {}", input.label, input.obstacle?)));
    let lists = [("links", links), ("computed", computed.collect())];
    let stated = lists.into_iter().filter(|(_, list)| !list.is_empty());
    stated.map(|(name, list)| (name, format!("[{}]", list.join(", ")))).collect()
}
