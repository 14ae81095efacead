//! The shell against an S3 server on loopback. These need `minio` on the path, so they run only with `--ignored`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::{Run, run_to_end};

const SECRET: &str = "only-for-this-test";

/// A server with the bucket `lake`.
struct Server {
    process: Child,
    port: u16,
    folder: TempDir,
}

impl Server {
    fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(folder.path().join("data/lake")).unwrap();
        let process = Command::new("minio")
            .args(["server", "--quiet", "--address", &format!("127.0.0.1:{port}"), "data"])
            .current_dir(&folder)
            .envs([
                ("MINIO_ROOT_USER", "tester"),
                ("MINIO_ROOT_PASSWORD", SECRET),
                ("MINIO_UPDATE", "off"),
                ("MINIO_BROWSER", "off"),
            ])
            .env("HOME", folder.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("minio is not on the path");
        let (server, started) = (Self { process, port, folder }, Instant::now());
        while !server.is_ready() {
            assert!(started.elapsed() < Duration::from_mins(2), "minio has not started");
            std::thread::sleep(Duration::from_millis(100));
        }
        server
    }

    fn is_ready(&self) -> bool {
        let mut answer = String::new();
        let asked = TcpStream::connect(("127.0.0.1", self.port)).and_then(|mut socket| {
            socket.write_all(b"GET /minio/health/cluster HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")?;
            socket.read_to_string(&mut answer)
        });
        asked.is_ok() && answer.contains(" 200 ")
    }

    fn run_as(&self, secret: &str, flags: &[&str], statements: &[&str]) -> Run {
        let mut command = Command::new(env!("CARGO_BIN_EXE_random-join"));
        command
            .args(["--format", "csv"])
            .args(flags)
            .args(statements.iter().flat_map(|statement| ["-c", statement]));
        command
            .current_dir(&self.folder)
            .env("HOME", self.folder.path())
            .env("AWS_ENDPOINT", format!("http://127.0.0.1:{}", self.port));
        command.envs([
            ("AWS_ACCESS_KEY_ID", "tester"),
            ("AWS_SECRET_ACCESS_KEY", secret),
            ("AWS_REGION", "us-east-1"),
        ]);
        run_to_end(command.envs([("AWS_ALLOW_HTTP", "true"), ("AWS_EC2_METADATA_DISABLED", "true")]), "")
    }

    fn run(&self, statements: &[&str]) -> String {
        self.run_as(SECRET, &["-q"], statements).out
    }

    /// The bytes that `query` downloads, and its requests.
    fn cost_of(&self, query: &str) -> (usize, usize) {
        let run = self.run_as(
            SECRET,
            &["--object-store-profiling", "trace"],
            &["SET datafusion.execution.target_partitions = 16", query],
        );
        assert!(run.succeeded, "{}", run.out);
        let requests: Vec<&str> = run.out.lines().filter(|line| line.contains(" operation=")).collect();
        let size = |request: &&str| request.split_once(" size=")?.1.split(' ').next()?.parse::<usize>().ok();
        (requests.iter().filter(|request| request.contains("range")).filter_map(size).sum(), requests.len())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
#[ignore = "needs minio"]
fn a_sample_downloads_no_more_than_a_scan() {
    let server = Server::start();
    let rows =
        "SELECT value AS id, value % 50 AS k, encode(sha512(value::VARCHAR), 'hex') AS s FROM range(60000)";
    for statistics in ["chunk", "page"] {
        let options = format!(
            "OPTIONS ('format.compression' 'uncompressed', 'format.statistics_enabled' '{statistics}')"
        );
        server.run(&[&format!("COPY ({rows}) TO 's3://lake/t.parquet' {options}")]);
        let (scan, _) = server.cost_of("SELECT max(s), sum(id * k) FROM 's3://lake/t.parquet'");
        assert!(scan > 7_000_000, "{scan}");
        for sample in
            ["'s3://lake/t.parquet' ORDER BY random()", "random_join('s3://lake/t.parquet', seed => 1)"]
        {
            let (bytes, requests) = server.cost_of(&format!("SELECT * FROM {sample} LIMIT 200"));
            assert!(
                bytes < scan + scan / 8 && requests <= 20,
                "{sample}: {bytes} of {scan} bytes in {requests} requests"
            );
        }
    }
}

#[test]
#[ignore = "needs minio"]
fn a_file_that_is_replaced_within_a_second_is_seen() {
    let copy = |value: i32| format!("COPY (SELECT {value} AS x) TO 's3://lake/t/a.parquet'");
    let mut statements = vec![
        copy(0),
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://lake/t/a.parquet'".to_owned(),
    ];
    let mut wanted = String::from("count\n1\n");
    for value in 1..10 {
        statements.extend([
            copy(value),
            "SELECT * FROM random_join(t, 's3://lake/t/')".to_owned(),
            "SELECT * FROM t".to_owned(),
        ]);
        wanted = format!("{wanted}count\n1\nx\n{value}\nx\n{value}\n");
    }
    let printed = Server::start().run(&statements.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(printed.split_whitespace().collect::<Vec<_>>(), wanted.split_whitespace().collect::<Vec<_>>());
}

#[test]
#[ignore = "needs minio"]
fn a_bucket_is_listed_as_a_folder_is_and_its_errors_are_its_own() {
    let server = Server::start();
    let files = [
        ("k=a%2526b/0.csv", "1 AS u, 10 AS v"),
        ("k=c/0.csv", "20 AS v, 2 AS u"),
        ("_temporary/0.csv", "3 AS u, 30 AS v"),
    ];
    for (name, row) in files {
        server.run(&[&format!("COPY (SELECT {row}) TO 's3://lake/t/{name}'")]);
    }
    assert_eq!(
        server.run(&["SELECT * FROM random_join('s3://lake/t') ORDER BY u"]),
        "u,v,k\n1,10,a&b\n2,20,c\n"
    );

    let denied = server.run_as("another-secret", &[], &["SELECT * FROM random_join('s3://lake/t/')"]).out;
    assert!(denied.contains("SignatureDoesNotMatch") && !denied.contains("spelling"), "{denied}");
    assert!(server.run(&["SELECT * FROM 's3://nosuch/t/'"]).contains("NoSuchBucket"));
    assert!(
        server
            .run(&["SELECT * FROM 's3://lake/nosuch.parquet'"])
            .contains("s3://lake/nosuch.parquet not found")
    );
    server.run(&["COPY (SELECT 1 AS version) TO 's3://lake/t/_delta_log/0.json'"]);
    assert!(server.run(&["SELECT * FROM 's3://lake/t/'"]).contains("s3://lake/t is a Delta table"));
}
