//! Turns a call into a request.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::datasource::ViewTable;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;

use super::arguments::Call;
use super::catalog::Catalog;
use super::draws::with_design;
use super::function::Function;
use super::input::InputText;
use super::names::{self, InputNames};
use crate::plan::{RequestTable, request_table};
use crate::rewrite::rewrite_input;
use crate::spec::{Draw, Request, Rows};
use crate::support::stack::with_room;

#[derive(Debug)]
pub(crate) struct TableFunction(pub Function);

impl TableFunction {
    fn inputs(&self, call: &Call, catalog: &Catalog<'_>) -> Result<Vec<InputNames>> {
        // A source that is named twice is looked up once, so that it can be scanned once.
        let mut plans: HashMap<(String, bool), LogicalPlan> = HashMap::new();
        let mut inputs = Vec::new();
        for (place, text) in call.inputs.iter().enumerate() {
            let at_place = |complaint| self.0.error_at(place, complaint);
            let text = InputText::parse(text, catalog.normalizes()).map_err(at_place)?;
            let plan = match plans.entry((text.source.clone(), text.names.is_some())) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => {
                    new.insert(catalog.plan(&text).map_err(|error| self.0.blame(place, error))?).clone()
                }
            };
            inputs.push(InputNames::new(text, plan).map_err(at_place)?);
        }
        Ok(inputs)
    }

    fn table(&self, call: &Call, catalog: &Catalog<'_>) -> Result<RequestTable> {
        let slice = call.draw_options.slice(&call.options).map_err(|complaint| self.0.error(complaint))?;
        let named = names::resolve(self.inputs(call, catalog)?, self.0);
        let inputs = named.map_err(|refusal| self.0.refuse(refusal))?.into_iter().enumerate();
        let rewritten = |(place, input)| {
            rewrite_input(input, call.options.for_inputs(), catalog.config())
                .map_err(|error| self.0.blame(place, error))
        };
        let inputs = inputs.map(rewritten).collect::<Result<_>>()?;
        let draw = match self.0 {
            Function::Join => Draw::Shuffle,
            Function::Count => Draw::Count,
            Function::Estimate => Draw::Estimate(call.estimation),
        };
        let request =
            Request { awaits_filter: true, ..Request::new(Rows::Natural(inputs), draw, call.options) };
        let table = request_table(request).map_err(|refusal| self.0.refuse(refusal))?;
        self.0.check_nesting(table.nesting(&|inner| matches!(inner.rows, Rows::Natural(_)))?)?;
        if !call.draw_options.has_design() {
            return table.changed(|request| request.slice = slice);
        }
        let (rows, design) = with_design(table.into_scan()?, &call.draw_options, catalog)?;
        let request = Request::new(Rows::Query(rows), draw, call.options);
        Ok(request_table(Request { slice, design, awaits_filter: true, ..request })?)
    }
}

impl TableFunctionImpl for TableFunction {
    fn call_with_args(&self, args: TableFunctionArgs<'_, '_>) -> Result<Arc<dyn TableProvider>> {
        let call = Call::parse(self.0, args.exprs())?;
        let table = with_room(|| self.table(&call, &Catalog::new(args.session(), &call.scope)))?;
        // The planner replaces a view by its plan, which gives the scan a name of our choosing.
        Ok(Arc::new(ViewTable::new(table.into_scan()?, None)))
    }
}
