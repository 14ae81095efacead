//! From what users type to a [`JoinSpec`].

mod arguments;
mod catalog;
mod input;
mod key_type;
mod natural;
mod planner;
mod scope;
mod wait;

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::plan_datafusion_err;
use datafusion::datasource::ViewTable;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;

use arguments::Call;
use catalog::Catalog;
use input::InputText;
pub(crate) use key_type::common_type;
use natural::{NamedInput, natural_join};
pub(crate) use planner::Planner;

use crate::plan::{CountTable, JoinSpec, JoinTable, unique_scan};
use crate::stack::with_room;

/// The most calls inside each other's inputs.
const MAX_NESTING: usize = 8;

/// A table function of this crate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Function {
    Join,
    Count,
}

impl Function {
    pub(crate) const ALL: [Self; 2] = [Self::Join, Self::Count];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Join => "random_join",
            Self::Count => "random_join_count",
        }
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|function| function.name().eq_ignore_ascii_case(name))
    }

    /// A mistake in the call as a whole.
    fn error(self, complaint: impl Display) -> DataFusionError {
        plan_datafusion_err!("{}: {complaint}", self.name())
    }

    /// A mistake in the argument at `place`, counted from zero.
    fn error_at(self, place: usize, complaint: impl Display) -> DataFusionError {
        self.error(format_args!("argument {}: {complaint}", place + 1))
    }

    /// Names the argument in an error that came from elsewhere.
    fn blame(self, place: usize, error: DataFusionError) -> DataFusionError {
        match error.find_root() {
            DataFusionError::Plan(complaint) => self.error_at(place, complaint),
            _ => error.context(format!("{}: argument {}", self.name(), place + 1)),
        }
    }

    /// Refuses a call that has `others` inside or around it, if those are too many.
    fn check_nesting(self, others: usize) -> Result<()> {
        if others < MAX_NESTING {
            return Ok(());
        }
        Err(self.error(format_args!(
            "calls are nested more than {MAX_NESTING} deep; store an inner one with CREATE TABLE"
        )))
    }

    fn spec(self, call: &Call, catalog: &Catalog<'_>) -> Result<JoinSpec> {
        // A source that is named twice is looked up once, so that it can be scanned once.
        let mut plans: HashMap<String, LogicalPlan> = HashMap::new();
        let mut inputs = Vec::new();
        for (place, text) in call.inputs.iter().enumerate() {
            let text = InputText::parse(text, catalog.normalizes());
            let text = text.map_err(|complaint| self.error_at(place, complaint))?;
            let plan = plans.get(&text.source).cloned().map_or_else(|| catalog.plan(&text), Ok);
            let plan = plan.map_err(|error| self.blame(place, error))?;
            plans.insert(text.source.clone(), plan.clone());
            let input = NamedInput::new(text, plan);
            inputs.push(input.map_err(|complaint| self.error_at(place, complaint))?);
        }
        let spec = natural_join(self, inputs)?;
        self.check_nesting(spec.depth - 1)?;
        Ok(spec)
    }
}

impl TableFunctionImpl for Function {
    fn call_with_args(&self, args: TableFunctionArgs<'_, '_>) -> Result<Arc<dyn TableProvider>> {
        let call = Call::parse(*self, args.exprs())?;
        let spec = with_room(|| self.spec(&call, &Catalog::new(args.session(), &call.scope)))?;
        let table: Arc<dyn TableProvider> = match self {
            Self::Join => Arc::new(JoinTable::new(spec, call.options)),
            Self::Count => Arc::new(CountTable { spec, options: call.options }),
        };
        // The planner replaces a view by its plan, which gives the scan a name of our choosing.
        Ok(Arc::new(ViewTable::new(unique_scan(table)?, None)))
    }
}
