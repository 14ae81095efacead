//! The session in which calls are planned and run.

use std::pin::pin;
use std::sync::Arc;

use datafusion::catalog::CatalogProviderList;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use tokio::runtime::Handle;

use super::catalog::HostCatalogs;
use crate::runtime::{environment, runtime};

/// What the calls of one context share.
#[derive(Debug)]
pub(crate) struct Guest {
    environment: Arc<RuntimeEnv>,
    pub runtime: Handle,
}

impl Guest {
    pub(crate) fn new(memory_limit: Option<&str>) -> Result<Self> {
        Ok(Self { environment: environment(memory_limit)?, runtime: runtime()? })
    }

    /// A session with the host's settings and tables, and with those of its functions that `text` may name.
    pub(crate) fn session(
        &self,
        host: &TaskContext,
        catalogs: Arc<dyn CatalogProviderList>,
        text: &str,
        codec: &dyn LogicalExtensionCodec,
    ) -> Result<SessionState> {
        let state = SessionStateBuilder::new()
            .with_config(host.session_config().clone().with_create_default_catalog_and_schema(false))
            .with_runtime_env(Arc::clone(&self.environment))
            .with_catalog_list(Arc::new(HostCatalogs(catalogs)));
        let mut state = registered(state.with_default_features().build())?;
        // A cached index is matched by the address of its rows, and NumPy changes rows in place.
        state.config_mut().options_mut().set("random_join.cache_size", "0")?;
        state.config_mut().options_mut().set("random_join.#plans_ahead", "true")?;
        state.config_mut().set_extension(Arc::new(random_join_host::announcer_on_stderr()));

        // A built-in function does not cross whole, so the guest's is kept.
        let text = text.to_lowercase();
        macro_rules! adopt {
            ($functions:ident, $encode:ident, $register:ident) => {
                for (name, function) in
                    host.$functions().iter().filter(|(name, _)| text.contains(&name.to_lowercase()))
                {
                    if !is_built_in(|bytes| codec.$encode(function, bytes))
                        || !state.$functions().contains_key(name)
                    {
                        state.$register(Arc::clone(function))?;
                    }
                }
            };
        }
        adopt!(scalar_functions, try_encode_udf, register_udf);
        adopt!(aggregate_functions, try_encode_udaf, register_udaf);
        adopt!(window_functions, try_encode_udwf, register_udwf);
        Ok(state)
    }

    /// The library's rule that keeps a sample's order under a projection.
    pub(crate) fn order_rule(&self) -> Result<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
        let state = SessionStateBuilder::new().with_runtime_env(Arc::clone(&self.environment));
        let rule = registered(state.with_physical_optimizer_rules(Vec::new()).build())?
            .physical_optimizers()
            .last()
            .cloned();
        rule.ok_or_else(|| internal_datafusion_err!("the library adds no physical rule"))
    }

    /// Polls `future` where it is awaited, but within the guest's runtime.
    pub(crate) async fn within<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        std::future::poll_fn(|context| {
            let _entered = self.runtime.enter();
            future.as_mut().poll(context)
        })
        .await
    }
}

/// The host encodes a built-in function as nothing but its name.
pub(crate) fn is_built_in(encode: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> bool {
    let mut bytes = Vec::new();
    encode(&mut bytes).is_ok() && bytes.is_empty()
}

fn registered(state: SessionState) -> Result<SessionState> {
    let context = SessionContext::new_with_state(state);
    datafusion_random_join::register(&context)?;
    Ok(context.state())
}
