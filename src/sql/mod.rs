//! The table functions: from the arguments of a call to a request.

mod arguments;
mod catalog;
mod files;
mod input;
mod names;
mod planner;
mod scope;
mod sorts;
mod wait;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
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
use names::Naming;
pub(crate) use planner::Planner;
pub(crate) use sorts::DropSorts;

use crate::plan::{Refusal, RequestTable};
use crate::spec::{Draw, Request, Rows};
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

    fn refuse(self, Refusal { input, complaint }: Refusal) -> DataFusionError {
        input.map_or_else(|| self.error(&complaint), |place| self.error_at(place, &complaint))
    }

    fn inputs(self, call: &Call, catalog: &Catalog<'_>) -> Result<Vec<Naming>> {
        // A source that is named twice is looked up once, so that it can be scanned once.
        let mut plans: HashMap<(String, bool), LogicalPlan> = HashMap::new();
        let mut inputs = Vec::new();
        for (place, text) in call.inputs.iter().enumerate() {
            let at_place = |complaint| self.error_at(place, complaint);
            let text = InputText::parse(text, catalog.normalizes()).map_err(at_place)?;
            let plan = match plans.entry((text.source.clone(), text.names.is_some())) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => {
                    let plan =
                        catalog.plan(&text, call.options.seed).map_err(|error| self.blame(place, error))?;
                    new.insert(plan).clone()
                }
            };
            inputs.push(Naming::new(text, plan).map_err(at_place)?);
        }
        Ok(inputs)
    }

    fn table(self, call: &Call, catalog: &Catalog<'_>) -> Result<RequestTable> {
        let inputs = names::settle(self.inputs(call, catalog)?).map_err(|refusal| self.refuse(refusal))?;
        let draw = match self {
            Self::Join => Draw::Shuffle,
            Self::Count => Draw::Count,
        };
        let request = Request { rows: Rows::Natural(inputs), draw, options: call.options };
        let table = RequestTable::new(request).map_err(|refusal| self.refuse(refusal))?;
        self.check_nesting(table.nesting(&|inner| matches!(inner.rows, Rows::Natural(_)))?)?;
        Ok(table)
    }
}

impl TableFunctionImpl for Function {
    fn call_with_args(&self, args: TableFunctionArgs<'_, '_>) -> Result<Arc<dyn TableProvider>> {
        let call = Call::parse(*self, args.exprs())?;
        let table = with_room(|| self.table(&call, &Catalog::new(args.session(), &call.scope)))?;
        // The planner replaces a view by its plan, which gives the scan a name of our choosing.
        Ok(Arc::new(ViewTable::new(table.into_scan()?, None)))
    }
}
