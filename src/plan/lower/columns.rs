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
    Content, Filter, FilterPart, JoinSpec, Origin, Place, Recipe, RecipeInput, Remedy, Role, Selection,
    drawn_schema,
};

/// The columns of a join, each either decoded from a variable or gathered from an input.
pub(super) struct Columns<'a> {
    spec: &'a JoinSpec,
    pub variables: Variables<'a>,
}

impl<'a> Columns<'a> {
    pub(super) fn of(spec: &'a JoinSpec, aimed: &'a [(Place, DataType)]) -> Self {
        Self { spec, variables: Variables::of(spec, aimed) }
    }

    fn origin(&self, place: Place) -> Origin {
        match self.variables.keys.iter().position(|key| key.places.contains(&place)) {
            Some(variable) if self.spec.is_decodable(place, self.variables.keys[variable]) => {
                Origin::Decoded { variable }
            }
            _ => Origin::Gathered { input: place.input, column: place.column },
        }
    }

    pub(super) fn select(&self, columns: &[usize]) -> Result<Selection> {
        let schema = Arc::new(drawn_schema(&self.spec.schema, true).project(columns)?);
        let places = columns.iter().map(|&column| self.spec.columns.get(column));
        let columns =
            places.map(|place| place.map_or(Origin::Arrival, |&place| self.origin(place))).collect();
        Ok(Selection { schema, columns })
    }

    /// Those of the join's columns that some `values` read.
    pub(super) fn read_by<'e>(&self, values: impl IntoIterator<Item = &'e Expr>) -> Result<Selection> {
        let read = values.into_iter().flat_map(Expr::column_refs);
        let places: BTreeSet<usize> =
            read.filter_map(|column| self.spec.schema.index_of(&column.name).ok()).collect();
        self.select(&Vec::from_iter(places))
    }

    pub(super) fn filter(
        &self,
        predicate: Expr,
        remedies: &[(Expr, Remedy)],
        session: &dyn Session,
    ) -> Result<Filter> {
        let selection = self.read_by([&predicate])?;
        let schema = DFSchema::try_from(Arc::clone(&selection.schema))?;
        let mut parts = Vec::new();
        for (predicate, remedy) in remedies {
            let predicate = session.create_physical_expr(predicate.clone(), &schema)?;
            parts.push(FilterPart { predicate, remedy: remedy.clone() });
        }
        Ok(Filter { predicate: session.create_physical_expr(predicate, &schema)?, selection, parts })
    }

    /// What `input` reads. That includes its `content` if the order of its rows can show.
    pub(super) fn input(&self, input: usize, scan: usize, content: Content, recipe: &Recipe) -> RecipeInput {
        // The rows of a whole query are part of its seed, and so decide their arrival times even if no column is selected.
        let shows_times = recipe.cut.fraction.is_some() || recipe.output.columns.contains(&Origin::Arrival);
        let can_show = recipe.gathers_from(input)
            || recipe.options.is_sharded()
            || (recipe.role == Role::WholeQuery && shows_times);
        let content = (recipe.options.seed.is_some() && can_show).then_some(content);
        RecipeInput {
            label: self.spec.inputs[input].label.clone(),
            scan,
            keys: self.variables.of_input(input),
            content,
        }
    }
}
