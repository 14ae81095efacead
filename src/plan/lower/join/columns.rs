//! Where each column of a join comes from, by the places among its input's own columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::variables::Variables;
use crate::spec::{
    Alternative, ColumnRef, ColumnSource, Filter, FingerprintSource, JoinProjection, LogicalJoin,
    PhysicalInput, PhysicalJoin, PilotPredicate, Role, drawn_schema,
};

/// The columns of a join, each either decoded from a variable or gathered from an input.
pub(super) struct Columns<'a> {
    logical: &'a LogicalJoin,
    pub variables: Variables<'a>,
}

impl<'a> Columns<'a> {
    pub(super) fn of(logical: &'a LogicalJoin, of_design: &'a [(ColumnRef, DataType)]) -> Self {
        Self { logical, variables: Variables::of(logical, of_design) }
    }

    fn origin(&self, place: ColumnRef) -> ColumnSource {
        match self.variables.keys.iter().position(|key| key.places.contains(&place)) {
            Some(variable) if self.logical.is_decodable(place, self.variables.keys[variable]) => {
                ColumnSource::Decoded { variable }
            }
            _ => ColumnSource::Gathered { input: place.input, column: place.column },
        }
    }

    pub(super) fn select(&self, columns: &[usize]) -> Result<JoinProjection> {
        let schema = Arc::new(drawn_schema(&self.logical.schema, true).project(columns)?);
        let places = columns.iter().map(|&column| self.logical.columns.get(column));
        let columns =
            places.map(|place| place.map_or(ColumnSource::Arrival, |&place| self.origin(place))).collect();
        Ok(JoinProjection { schema, columns })
    }

    /// The columns of the join that some `values` read.
    pub(super) fn read_by<'e>(&self, values: impl IntoIterator<Item = &'e Expr>) -> Result<JoinProjection> {
        let read = values.into_iter().flat_map(Expr::column_refs);
        let places: BTreeSet<usize> =
            read.filter_map(|column| self.logical.schema.index_of(&column.name).ok()).collect();
        self.select(&Vec::from_iter(places))
    }

    pub(super) fn filter(
        &self,
        predicate: Expr,
        pilots: &[(Expr, Alternative)],
        is_only_unequal: bool,
        session: &dyn Session,
    ) -> Result<Filter> {
        let projection = self.read_by(pilots.iter().map(|pilot| &pilot.0).chain([&predicate]))?;
        let schema = DFSchema::try_from(Arc::clone(&projection.schema))?;
        let mut pilot_predicates = Vec::new();
        for (predicate, alternative) in pilots {
            let predicate = session.create_physical_expr(predicate.clone(), &schema)?;
            pilot_predicates.push(PilotPredicate { predicate, alternative: alternative.clone() });
        }
        Ok(Filter {
            predicate: session.create_physical_expr(predicate, &schema)?,
            projection,
            pilot_predicates,
            is_only_unequal,
        })
    }

    /// What `input` reads. That includes its `fingerprint_source` if the order of its rows can show.
    pub(super) fn input(
        &self,
        input: usize,
        scan: usize,
        fingerprint_source: FingerprintSource,
        join: &PhysicalJoin,
    ) -> PhysicalInput {
        // The rows of a whole query are part of its seed, and so decide their arrival times even if no column is selected.
        let shows_times =
            join.slice.fraction.is_some() || join.output.columns.contains(&ColumnSource::Arrival);
        let can_show = join.gathers_from(input)
            || (join.options.is_sharded() && join.gives_rows(input))
            || (join.role == Role::WholeQuery && shows_times);
        let fingerprint_source = (join.options.seed.is_some() && can_show).then_some(fingerprint_source);
        PhysicalInput {
            label: self.logical.inputs[input].label.clone(),
            scan,
            keys: self.variables.of_input(input),
            fingerprint_source,
        }
    }
}
