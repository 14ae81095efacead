//! Folders as Spark, Hive and other writers leave them, and files that are not delimited text.

use crate::{Run, shell, shell_in};

/// The Parquet file that the shell writes for `query`.
fn parquet(query: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    assert!(shell_in(folder.path(), &["-c", &format!("COPY ({query}) TO 'a.parquet'")], "").succeeded);
    std::fs::read(folder.path().join("a.parquet")).unwrap()
}

fn run(files: &[(&str, &[u8])], statements: &[&str]) -> Run {
    let commands = statements.iter().flat_map(|statement| ["-c", statement]);
    shell(files, &["-q", "--format", "csv"].into_iter().chain(commands).collect::<Vec<_>>(), "")
}

/// The header and the sorted rows, on one line.
fn lines(run: &Run) -> String {
    let mut lines: Vec<&str> = run.out.lines().filter(|line| !line.is_empty()).collect();
    lines[1..].sort_unstable();
    lines.join(" ")
}

fn read(files: &[(&str, &[u8])], path: &str) -> String {
    lines(&run(files, &[&format!("SELECT * FROM random_join('{path}')")]))
}

fn refusal(files: &[(&str, &[u8])], statement: &str) -> String {
    let run = run(files, &[statement]);
    assert!(!run.succeeded, "{}", run.out);
    run.out
}

#[test]
fn hidden_and_temporary_files_are_no_data() {
    let (one, two) = (parquet("SELECT 1 AS id"), parquet("SELECT 2 AS id"));
    let files: [(&str, &[u8]); 9] = [
        ("t/part-0.parquet", &one),
        ("t/_temporary/0/part-0.parquet", &two),
        ("t/.part-1.parquet", &two),
        ("t/_old.parquet", &two),
        ("t/._part-0.parquet", b"\0\x05\x16\x07"),
        ("t/part-0.parquet.tmp", &two),
        ("t/000000_0._COPYING_", &two),
        ("t/_SUCCESS", b""),
        ("t/empty.parquet", b""),
    ];
    for path in ["t/", "t", "t/*.parquet"] {
        assert_eq!(read(&files, path), "id 1", "{path}");
    }
    let declared =
        run(&files, &["CREATE EXTERNAL TABLE d STORED AS PARQUET LOCATION 't/'", "SELECT * FROM d"]);
    assert_eq!((lines(&declared).as_str(), declared.err.as_str()), ("id 1", ""));
    assert_eq!([read(&files, "t/_old.parquet"), read(&files, "t/_o*.parquet")], ["id 2", "id 2"]);
}

#[test]
fn files_that_are_left_out_are_named() {
    let files: [(&str, &[u8]); 3] =
        [("t/a.csv", b"id\n1\n"), ("t/old/b.csv", b"id\n2\n"), ("t/README.md", b"# About")];
    let top = run(&files, &["SELECT * FROM 't/'"]);
    assert!(lines(&top) == "id 1" && top.err.contains("2 other file(s) are left out"), "{}", top.err);
    let setting = &top.err[top.err.find("SET").unwrap()..];
    assert_eq!(lines(&run(&files, &[setting, "SELECT * FROM 't/'"])), "id 1 2");
    assert_eq!(read(&files[1..2], "t/"), "id 2");
}

#[test]
fn partition_values_are_decoded() {
    let row = parquet("SELECT 1 AS id");
    let names = ["AT%26T", "10%3A00", "__HIVE_DEFAULT_PARTITION__", "a b"]
        .map(|name| format!("t/k={name}/a.parquet"));
    let files = names.each_ref().map(|name| (name.as_str(), &row[..]));
    assert_eq!(read(&files, "t/"), "id,k 1, 1,10:00 1,AT&T 1,a b");
    for test in ["= 'AT&T'", "= '10:00'", "IS NULL"] {
        assert_eq!(
            lines(&run(&files, &[&format!("SELECT count(*) AS n FROM random_join('t/') WHERE k {test}")])),
            "n 1"
        );
    }
    let with_year = parquet("SELECT 2024 AS year, 1 AS id");
    assert_eq!(read(&[("t/year=2024/0.parquet", &with_year)], "t/"), "year,id 2024,1");
    assert_eq!(
        read(&[("t/year=2024/0.parquet", &with_year), ("t/year=2023/0.parquet", &row)], "t/"),
        "id,year 1,2023 1,2024"
    );
    assert!(
        refusal(&[("t/k=1/a.parquet", &row), ("t/b.parquet", &row)], "SELECT * FROM 't/'")
            .contains("same kind of folders")
    );
}

#[test]
fn parquet_is_known_by_its_bytes() {
    let row = parquet("SELECT 1 AS id");
    assert_eq!(
        read(&[("t/000000_0", &row), ("t/b.parq", &row), ("t/notes", b"these are no rows")], "t/"),
        "id 1 1"
    );
    assert_eq!(read(&[("a.csv", &row)], "a.csv"), "id 1");
    assert_eq!(read(&[("a.csv", b"PAR1,PAR2\n1,2\n3,4\n")], "a.csv"), "PAR1,PAR2 1,2 3,4");
}

#[test]
fn parquet_files_are_read_by_name_in_a_type_that_holds_them_all() {
    let first = parquet("SELECT 1::INT AS id, 1.5::DECIMAL(3, 1) AS price, '2024-01-01'::TIMESTAMP(3) AS at");
    let second = parquet(
        "SELECT '2024-01-02'::TIMESTAMP(6) AS at, 'x' AS tag, 2.25::DECIMAL(4, 2) AS price, 5000000000 AS id",
    );
    let files: [(&str, &[u8]); 2] = [("t/a.parquet", &first), ("t/b.parquet", &second)];
    assert_eq!(
        read(&files, "t/"),
        "id,price,at,tag 1,1.50,2024-01-01T00:00:00, 5000000000,2.25,2024-01-02T00:00:00,x"
    );
    assert_eq!(
        lines(&run(&files, &["SELECT id FROM 't/' WHERE price > 1 AND at > '2023-01-01' AND id < 5"])),
        "id 1"
    );
    let clash = refusal(
        &[("t/a.parquet", &first), ("t/b.parquet", &parquet("SELECT true AS at"))],
        "SELECT * FROM 't/'",
    );
    assert!(clash.contains("the column at is Boolean in t/b.parquet"), "{clash}");
}

#[test]
fn each_text_file_is_read_as_it_would_be_alone() {
    for (first, second, wanted) in [
        ("u,item\n1,100\n", "item;u\n200;2\n", "u,item 1,100 2,200"),
        ("zip,x\n01234,9\n", "zip,x\n2134,NA\n", "zip,x 01234,9 2134,"),
        ("id,x\n1,2\n", "id;x\n2;2,5\n", "id,x 1,2.0 2,2.5"),
        ("id,x\n1,2\n", "ID,note,x\n2,hi,3\n", "id,x,note 1,2, 2,3,hi"),
        ("id,x\n1,2\n", "3,4\n5,6\n", "id,x 1,2 3,4 5,6"),
        ("src,dst\n1,2\n", "DST,SRC\n20,10\n", "src,dst 1,2 10,20"),
        ("id,price\n1,2\n", "id,qty\n3,4\n", "id,price,qty 1,2, 3,,4"),
        ("id,2020\n1,2\nx,2\n", "id,2020\n3,4\n", "id,2020 1,2 3,4 x,2"),
        ("1,ann\n2,bob\n", "x3,cy\n", "column_1,column_2 1,ann 2,bob x3,cy"),
        ("id,x\n1,NA\n", "id,x\n2,NA\n", "id,x 1,NA 2,NA"),
        ("id,x\n1,\"\\\"\"\n", "id,x\n2,\"c:\\\\\"\n", "id,x 1,\"\"\"\" 2,c:\\"),
        ("id,x\n", "id,x\n1,2\n", "id,x 1,2"),
        ("\n", "id,x\n1,2\n", "id,x 1,2"),
    ] {
        assert_eq!(read(&[("t/a.csv", first.as_bytes()), ("t/b.csv", second.as_bytes())], "t/"), wanted);
    }
    let swapped: [(&str, &[u8]); 2] =
        [("t/k=1/a.csv", b"u,item\n1,100\n"), ("t/k=2/b.csv", b"item,u\n200,2\n")];
    let declared =
        run(&swapped, &["CREATE EXTERNAL TABLE d STORED AS CSV LOCATION 't/'", "SELECT k, item FROM d"]);
    assert_eq!(lines(&declared), "k,item 1,100 2,200");
    let edges: [(&str, &[u8]); 2] = [("t/a.txt", b"ann bob\nbob cy\n"), ("t/b.txt", b"cy dee\ndee ann\n")];
    assert_eq!(read(&edges, "t/(x, y)"), "x,y ann,bob bob,cy cy,dee dee,ann");
}

#[test]
fn a_table_sees_new_files_and_takes_new_rows() {
    let statements = [
        "CREATE EXTERNAL TABLE d(id INT, k INT) STORED AS PARQUET PARTITIONED BY (k) LOCATION 't/'",
        "INSERT INTO d VALUES (1, 10)",
        "COPY (SELECT 2 AS id) TO 't/k=20/more.parquet'",
        "SELECT id, k + 1 AS next FROM d ORDER BY id",
    ];
    assert!(run(&[], &statements).out.ends_with("id,next\n1,11\n2,21\n"));
    let compressed =
        "CREATE EXTERNAL TABLE d(id INT) STORED AS CSV LOCATION 't/' OPTIONS ('format.compression' 'gzip')";
    assert!(run(&[], &[compressed, "INSERT INTO d VALUES (7)", "SELECT * FROM d"]).out.ends_with("id\n7\n"));
    let widened = [
        "CREATE VIEW v AS SELECT * FROM 't/'",
        "COPY (SELECT 2.5 AS id) TO 't/b.parquet'",
        "SELECT * FROM v",
    ];
    assert!(
        run(&[("t/a.parquet", &parquet("SELECT 1 AS id"))], &widened)
            .out
            .contains("t/b.parquet has other columns or types")
    );
}

#[test]
fn json_is_read_as_lines_or_as_an_array() {
    let (lines, array) = (b"{\"id\": 1}\n{\"id\": 2.5}\n", b" [\n {\n  \"id\": 1\n },\n {\"id\": 2.5}\n]\n");
    for (name, content) in
        [("a.jsonl", &lines[..]), ("a.ndjson", lines), ("a.json", lines), ("a.json", array)]
    {
        assert_eq!(read(&[(name, content)], name), "id 1.0 2.5");
    }
    for (content, wanted) in
        [(&b"[{\"id\": 1},"[..], "never closed"), (b"[{\"id\": 1}]\n[{\"id\": 2}]", "more after its array")]
    {
        assert!(refusal(&[("a.json", content)], "SELECT * FROM 'a.json'").contains(wanted));
    }
    assert_eq!(
        read(&[("t/a.json", array), ("t/b.jsonl", b"{\"k\": true, \"id\": 3}")], "t/"),
        "id,k 1.0, 2.5, 3.0,true"
    );
}

#[test]
fn what_is_no_table_of_files_is_named() {
    let row = parquet("SELECT 1 AS id");
    for (log, data, path, wanted) in [
        ("t/_delta_log/00000000000000000000.json", "t/a.parquet", "t/", "t is a Delta table"),
        ("t/_delta_log/00000000000000000000.json", "t/a.parquet", "t/*.parquet", "t is a Delta table"),
        ("t/_delta_log/00000000000000000000.json", "t/k=1/a.parquet", "t/k=1/", "t is a Delta table"),
        ("t/metadata/v1.metadata.json", "t/data/a.parquet", "t", "t is an Iceberg table"),
        ("t/metadata/v1.metadata.json", "t/data/a.parquet", "t/data/", "t is an Iceberg table"),
        ("t/.hoodie/hoodie.properties", "t/a.parquet", "t/", "t is a Hudi table"),
    ] {
        let files: [(&str, &[u8]); 2] = [(log, b"{}"), (data, &row)];
        for statement in [
            format!("SELECT * FROM random_join('{path}')"),
            format!("CREATE EXTERNAL TABLE d STORED AS PARQUET LOCATION '{path}'"),
        ] {
            assert!(refusal(&files, &statement).contains(wanted), "{statement}");
        }
        assert_eq!(read(&files, data), "id 1");
    }
    for (content, wanted) in [
        (&b"SQLite format 3\0\x10\0"[..], "a SQLite database"),
        (b"\x9a\x01\0\0\0\0\0\0DUCK@\0\0\0", "a DuckDB database"),
    ] {
        assert!(refusal(&[("shop.db", content)], "SELECT * FROM random_join('shop.db')").contains(wanted));
    }
    assert!(refusal(&[("t/_SUCCESS", b"")], "SELECT * FROM 't/'").contains("no files there"));
    // A folder does not keep a table from having its name.
    assert_eq!(
        lines(&run(&[("t/notes.md", b"# About")], &["CREATE TABLE t AS SELECT 1 AS id", "SELECT * FROM t"])),
        "id 1"
    );
}

/// This sample is that of the first release, which read the times in seconds.
#[test]
fn the_first_order_version_outlasts_a_change_of_unit() {
    let rows: String =
        (10..30).map(|day| format!("{day},2024-01-{day} 08:00:00\n")).collect::<Vec<_>>().concat();
    let content = format!("id,at\n{rows}");
    let query = "SELECT id FROM random_join('t/', seed => 1, order_version => 1) LIMIT 6";
    let sample = run(&[("t/a.csv", content.as_bytes())], &[query]);
    assert_eq!(sample.out.split_whitespace().collect::<Vec<_>>().join(" "), "id 20 21 29 18 27 12");
}
