//! Carries what only the SQL planner can see into the table function.
//!
//! A table function gets nothing but expressions and the session. So the CTEs that its inputs name
//! travel as a last, hidden argument: a call of a function that is never evaluated.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use arrow::datatypes::DataType;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

#[derive(Debug, Clone, Default)]
pub(in crate::sql) struct Scope {
    /// Names that `FROM` could resolve where the call stands, by their normalised text.
    pub tables: BTreeMap<String, LogicalPlan>,
    pub type_planner: Option<Arc<dyn TypePlanner>>,
    /// The number of calls in whose query arguments this one stands.
    pub depth: usize,
}

impl Scope {
    pub(in crate::sql) fn into_argument(self) -> Expr {
        ScalarUDF::new_from_impl(ScopeArgument(Arc::new(self))).call(Vec::new())
    }

    /// Adds the scope that `argument` carries, and tells whether it carries one.
    pub(in crate::sql) fn absorb(&mut self, argument: &Expr) -> bool {
        let Expr::ScalarFunction(call) = argument else {
            return false;
        };
        let Some(ScopeArgument(scope)) = call.func.inner().downcast_ref::<ScopeArgument>() else {
            return false;
        };
        self.tables.extend(scope.tables.clone());
        self.type_planner = self.type_planner.take().or(scope.type_planner.clone());
        self.depth += scope.depth;
        true
    }
}

#[derive(Debug)]
struct ScopeArgument(Arc<Scope>);

impl PartialEq for ScopeArgument {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for ScopeArgument {}

impl Hash for ScopeArgument {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl ScalarUDFImpl for ScopeArgument {
    fn name(&self) -> &'static str {
        "random_join_scope"
    }

    /// Volatile, so that constant folding leaves it alone.
    fn signature(&self) -> &Signature {
        static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::nullary(Volatility::Volatile));
        &SIGNATURE
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Null)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("a random_join's scope is not a value")
    }
}
