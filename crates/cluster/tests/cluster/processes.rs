//! Starts the processes of a cluster, and runs statements there and on one machine.

use std::fs::File;
use std::net::TcpListener;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use datafusion::arrow::csv::Writer;
use datafusion::prelude::SessionContext;
use tempfile::TempDir;

/// A process that ends with the test.
pub(crate) struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub(crate) struct Cluster {
    pub executors: Vec<Process>,
    _scheduler: Process,
    address: String,
    pub folder: TempDir,
}

fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_random-join-cluster"))
}

/// A free port, below those that the system hands out.
fn free_port() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let port =
        || (10_000 + std::process::id() % 200 * 100 + NEXT.fetch_add(1, Ordering::Relaxed)).to_string();
    std::iter::repeat_with(port).find(|port| TcpListener::bind(format!("127.0.0.1:{port}")).is_ok()).unwrap()
}

pub(crate) fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(90), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The rows of the last statement on one machine, as the client prints them.
pub(crate) fn locally(statements: &[&str]) -> String {
    let ctx = SessionContext::new().enable_url_table();
    datafusion_random_join::register(&ctx).unwrap();
    ctx.state_ref().write().config_mut().options_mut().set("random_join.rewrite", "true").unwrap();
    let mut printed = Vec::new();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        for statement in statements {
            printed.clear();
            let batches = ctx.sql(statement).await.unwrap().collect().await.unwrap();
            let mut writer = Writer::new(&mut printed);
            batches
                .iter()
                .filter(|batch| batch.num_rows() > 0)
                .for_each(|batch| writer.write(batch).unwrap());
        }
    });
    String::from_utf8(printed).unwrap()
}

impl Cluster {
    pub(crate) fn start() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let address = format!("127.0.0.1:{port}");
        let scheduler = Process(
            program()
                .current_dir(folder.path())
                .args(["scheduler", "--executor-timeout", "10", "--port", &port])
                .spawn()
                .unwrap(),
        );
        let executor = |name: &str| {
            let (port, mut command) = (free_port(), program());
            command.args([
                "executor",
                "--tasks",
                "1",
                "--scheduler",
                &address,
                "--port",
                &port,
                "--work-dir",
            ]);
            let log = File::create(folder.path().join(format!("{name}.log"))).unwrap();
            command.env("RUST_LOG", "ballista_executor=info").stderr(log);
            // The folder in which it runs can hold its own copies of files.
            std::fs::create_dir(folder.path().join(name)).unwrap();
            command.current_dir(folder.path().join(name));
            let process = Process(command.arg(folder.path().join(name)).spawn().unwrap());
            wait_until("an executor listens", || {
                std::net::TcpStream::connect(format!("127.0.0.1:{port}")).is_ok()
            });
            process
        };
        let cluster =
            Self { executors: vec![executor("0"), executor("1")], _scheduler: scheduler, address, folder };
        for (name, query) in [
            (
                "e",
                "SELECT value * value % 211 AS src, value * 7 % 307 % (value % 97 + 99) AS dst FROM range(6000)",
            ),
            ("names", "SELECT value AS x, 'the name of vertex ' || (value % 50) AS name FROM range(300)"),
            ("same", "SELECT value AS id, 7 AS x FROM range(9000)"),
            (
                "wide",
                "SELECT value % 400 AS x, value AS id, repeat(value || ' ', 200) AS text FROM range(6000)",
            ),
        ] {
            for part in 0..2 {
                let path = cluster.folder.path().join(format!("{name}/{part}.parquet"));
                locally(&[&format!("COPY ({query} WHERE value % 2 = {part}) TO '{}'", path.display())]);
            }
        }
        cluster
    }

    /// Statements that declare the tables, and then `statements`.
    fn script(&self, statements: &str) -> Vec<String> {
        let folder = self.folder.path().display();
        let declare =
            |name| format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{folder}/{name}/'");
        ["e", "names", "same", "wide"]
            .map(declare)
            .into_iter()
            .chain(statements.split("; ").map(String::from))
            .collect()
    }

    pub(crate) fn send(&self, statements: &str) -> Child {
        let mut client = program();
        client.current_dir(self.folder.path());
        client.args(["sql", "--quiet", "--format", "csv", "--scheduler", &self.address, "--command"]);
        client.args(self.script(statements)).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub(crate) fn rows(&self, statements: &str) -> String {
        let Output { status, stdout, stderr } = self.send(statements).wait_with_output().unwrap();
        assert!(status.success(), "{statements}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    pub(crate) fn local_rows(&self, statements: &str) -> String {
        locally(&self.script(statements).iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Asserts that the cluster gives the rows of one machine in their order, and that those are at `least` so many.
    pub(crate) fn assert_same(&self, statements: &str, least: usize) {
        let (remote, local) = (self.rows(statements), self.local_rows(statements));
        assert!(local.lines().skip(1).count() >= least, "{statements}: {local}");
        assert!(
            remote.lines().skip(1).eq(local.lines().skip(1)),
            "{statements}:\n{remote:.300}\n{local:.300}"
        );
    }

    pub(crate) fn explain(&self, settings: &str, query: &str) -> String {
        self.rows(&format!("{settings}; SET datafusion.explain.format = 'indent'; EXPLAIN {query}"))
    }

    /// The tasks that an executor has finished.
    pub(crate) fn tasks_done(&self, executor: usize) -> usize {
        self.log(executor).matches("Finished task").count()
    }

    fn log(&self, executor: usize) -> String {
        std::fs::read_to_string(self.folder.path().join(format!("{executor}.log"))).unwrap()
    }

    /// Whether an executor has finished a task of a stage, counted from 1, of any query.
    pub(crate) fn has_worked(&self, executor: usize, stage: usize) -> bool {
        self.log(executor)
            .lines()
            .any(|line| line.contains("Finished task") && line.contains(&format!("/{stage}.")))
    }
}
