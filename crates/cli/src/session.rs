//! A session with everything that datafusion-cli's has, and the extension.

use std::io::IsTerminal;
use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::functions::{
    ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc,
};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};
use datafusion_cli::pool_type::PoolType;

use crate::flags::Flags;
use crate::progress::ProgressPlanner;
use crate::stores::find_stores;

/// Settings whose defaults differ in a shell. The environment overrides them.
const SHELL_DEFAULTS: [(&str, &str); 2] =
    [("datafusion.explain.format", "tree"), ("datafusion.format.null", "NULL")];

pub(crate) async fn open(
    flags: &Flags,
    stores: Arc<InstrumentedObjectStoreRegistry>,
) -> Result<SessionContext> {
    let runtime = runtime(flags, stores)?;
    let caches = || Arc::clone(&runtime.cache_manager);
    let mut state =
        SessionStateBuilder::new().with_config(config(flags)?).with_runtime_env(Arc::clone(&runtime));
    if std::io::stderr().is_terminal() && !flags.quiet {
        state = state.with_query_planner(Arc::new(ProgressPlanner { shown_rows: flags.shown_rows() }));
    }
    let session = random_join_host::open(state)?;
    session.refresh_catalogs().await?;
    find_stores(&session);
    session.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
    session.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches())));
    session.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches())));
    session.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches())));
    Ok(session)
}

fn config(flags: &Flags) -> Result<SessionConfig> {
    let mut options = ConfigOptions::from_env()?;
    for (key, value) in SHELL_DEFAULTS {
        if std::env::var_os(key.to_uppercase().replace('.', "_")).is_none() {
            options.set(key, value)?;
        }
    }
    let mut config = SessionConfig::from(options).with_information_schema(true);
    if let Some(rows) = flags.batch_size {
        config = config.with_batch_size(rows.get());
    }
    if flags.is_interactive() || flags.file.iter().any(|file| is_stdin_location(file)) {
        config.set_extension(Arc::new(StdinCarriesCommands));
    }
    Ok(config)
}

fn runtime(flags: &Flags, stores: Arc<InstrumentedObjectStoreRegistry>) -> Result<Arc<RuntimeEnv>> {
    let pool = match (flags.memory_limit, &flags.mem_pool_type) {
        (None, _) => random_join_host::machine_pool(),
        (Some(bytes), PoolType::Greedy) => tracked(GreedyMemoryPool::new(bytes), flags),
        (Some(bytes), PoolType::Fair) => tracked(FairSpillPool::new(bytes), flags),
    };
    if let Some(bytes) = flags.memory_limit {
        random_join_host::stay_near(bytes, Arc::clone(&pool))?;
    }
    let mut runtime = RuntimeEnvBuilder::new().with_object_store_registry(stores).with_memory_pool(pool);
    if let Some(bytes) = flags.disk_limit {
        let disk = DiskManagerBuilder::default().with_max_temp_directory_size(bytes as u64);
        runtime = runtime.with_disk_manager_builder(disk);
    }
    runtime.build_arc()
}

fn tracked(pool: impl MemoryPool + 'static, flags: &Flags) -> Arc<dyn MemoryPool> {
    match NonZeroUsize::new(flags.top_memory_consumers) {
        Some(listed) => Arc::new(TrackConsumersPool::new(pool, listed)),
        None => Arc::new(pool),
    }
}
