//! Numbers the columns that are joined on.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use renum::{LinkKind, MAX_VARIABLES, Relation};

use crate::spec::{ColumnRef, Key, Link, LogicalJoin, Variable, hides_floats};

/// The variables of a join: its keys first, and then the other columns that its links compare, its design needs or a `<>` tells apart.
pub(super) struct Variables<'a> {
    /// The keys that at least two inputs have.
    pub keys: Vec<&'a Key>,
    compared: Vec<(ColumnRef, &'a DataType)>,
    pub links: Vec<renum::Link>,
    /// The variable of each column of the design.
    pub of_design: Vec<usize>,
    pub unequal: Vec<[usize; 2]>,
}

impl<'a> Variables<'a> {
    pub(super) fn of(logical: &'a LogicalJoin, of_design: &'a [(ColumnRef, DataType)]) -> Self {
        let is_shared = |key: &&Key| key.places.iter().any(|place| place.input != key.places[0].input);
        let keys = logical.keys.iter().filter(is_shared).collect();
        let mut variables = Self {
            keys,
            compared: Vec::new(),
            links: Vec::new(),
            of_design: Vec::new(),
            unequal: Vec::new(),
        };
        logical.links.iter().for_each(|link| variables.add(link));
        variables.of_design =
            of_design.iter().map(|(place, data_type)| variables.number(*place, data_type, &[])).collect();
        variables
    }

    /// Notes the pairs of columns that some `predicates` tell apart, if the join looks like a pattern in a graph: it has several
    /// such pairs, whose columns have the type of a key beside them. Returns whether that is all that the predicates do.
    pub(super) fn tell_apart(&mut self, logical: &'a LogicalJoin, predicates: &[Expr]) -> bool {
        let vertex = |value: &Expr| {
            let place = logical.columns[logical.schema.index_of(&value.try_as_col()?.name).ok()?];
            let is_beside = |key: &&&Key| key.places.iter().any(|other| other.input == place.input);
            let is_vertex = !hides_floats(logical.type_at(place))
                && self.keys.iter().filter(is_beside).any(|key| key.data_type == *logical.type_at(place))
                && logical.links.iter().all(|link| link.child != place.input);
            is_vertex.then(|| (place, logical.type_at(place)))
        };
        let pair = |predicate: &Expr| match predicate {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::NotEq, right }) => {
                Some([vertex(left)?, vertex(right)?]).filter(|[a, b]| a.1 == b.1)
            }
            _ => None,
        };
        let pairs: Vec<_> = predicates.iter().filter_map(pair).collect();
        if pairs.len() < 2 || logical.inputs.len() < 3 {
            return false;
        }
        for pair in &pairs {
            if self.keys.len() + self.compared.len() + 2 <= MAX_VARIABLES {
                let [a, b] = pair.map(|(place, data_type)| self.number(place, data_type, &[]));
                self.unequal.extend((a != b).then_some([a, b]));
            }
        }
        self.unequal.len() == predicates.len()
    }

    fn add(&mut self, link: &'a Link) {
        let (mut comparisons, mut equated) = (Vec::new(), Vec::new());
        for compared in &link.comparisons {
            let parent = self.number(
                ColumnRef { input: link.parent, column: compared.parent },
                &compared.data_type,
                &[],
            );
            let child = self.number(
                ColumnRef { input: link.child, column: compared.child },
                &compared.data_type,
                &equated,
            );
            equated.extend((compared.relation == Relation::Equal).then_some(child));
            comparisons.push(renum::Comparison { child, relation: compared.relation, parent });
        }
        self.links.push(renum::Link { parent: link.parent, child: link.child, kind: link.kind, comparisons });
    }

    /// A variable for the column at `place` that is not `taken`. It is a new one only if it must be.
    fn number(&mut self, place: ColumnRef, data_type: &'a DataType, taken: &[usize]) -> usize {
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
        let mut columns: Vec<_> =
            all.enumerate().filter_map(|(variable, place)| Some((place?.column, variable))).collect();
        columns.sort_unstable();
        columns
    }
}

/// What `EXPLAIN` says of the links of `logical`, and of the inputs that are computed in full.
pub(super) fn remarks(logical: &LogicalJoin) -> Vec<(&'static str, String)> {
    let describe = |link: &Link| {
        let kind = match link.kind {
            LinkKind::Inner => "inner",
            LinkKind::Optional => "left",
            LinkKind::Semi => "semi",
            LinkKind::Anti => "anti",
        };
        let texts: Vec<&str> = link.comparisons.iter().map(|comparison| comparison.text.as_str()).collect();
        let on = if texts.is_empty() { "true".to_owned() } else { texts.join(" AND ") };
        format!("{kind} {} ON {on}", logical.inputs[link.child].label)
    };
    let links: Vec<String> = logical.links.iter().map(describe).collect();
    let computed =
        logical.inputs.iter().filter_map(|input| Some(format!("{}: {}", input.label, input.obstacle?)));
    let lists = [("links", links), ("computed", computed.collect())];
    let stated = lists.into_iter().filter(|(_, list)| !list.is_empty());
    stated.map(|(name, list)| (name, format!("[{}]", list.join(", ")))).collect()
}
