//! Text files as people save them.

use std::fmt::Write;

use encoding_rs::{WINDOWS_1251, WINDOWS_1252};

use crate::{Run, shell};

fn run(name: &str, content: impl AsRef<[u8]>, statements: &[&str]) -> Run {
    let commands = statements.iter().flat_map(|statement| ["-c", statement]);
    shell(
        &[(name, content.as_ref())],
        &["-q", "--format", "nd-json"].into_iter().chain(commands).collect::<Vec<_>>(),
        "",
    )
}

/// The rows as JSON without its quotes around names, and the notes.
fn read(name: &str, content: impl AsRef<[u8]>) -> (String, String) {
    let run = run(name, content, &[&format!("SELECT * FROM '{name}'")]);
    (run.out.replace("{\"", "{").replace(",\"", ",").replace("\":", ":").replace('\n', ""), run.err)
}

#[test]
fn one_table_reads_the_same_however_it_is_saved() {
    let clean = "city,size\nZürich,1.5\nMalmö,20.25\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{clean}").encode_utf16().flat_map(bytes).collect()
    };
    let texts = [
        ("a.csv", clean.to_owned()),
        ("a.CSV", format!("\u{feff}{}", clean.trim_end())),
        ("a.csv", clean.replace(',', ";").replace('.', ",")),
        ("a.tsv", clean.replace(',', "\t")),
        ("a.dat", clean.replace(',', " | ")),
        ("a.txt", clean.replace(',', "   ")),
        ("a.csv", clean.replace('\n', "\r")),
        ("a.csv", clean.replace('\n', ",\n")),
        ("a.csv", clean.replacen('\n', "\r\n\n,\n", 2)),
        ("a.csv", clean.replace("city,size", " city , \"size\" ")),
        ("a.csv", format!("# a \"comment, with a quote\n#another\n{clean}# the end\n")),
        ("a.csv", format!("Cities we visit\n\n{clean}")),
        ("a.csv", format!("Cities,\n{clean}")),
        ("a.csv", format!("Cities, and their sizes\n\n{clean}")),
        ("a.csv", format!("sep=;\n{}", clean.replace(',', ";"))),
    ];
    let encoded = [
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, ""),
        WINDOWS_1252.encode(clean).0.into_owned(),
    ];
    for (name, content) in texts
        .map(|(name, text)| (name, text.into_bytes()))
        .into_iter()
        .chain(encoded.map(|bytes| ("a.csv", bytes)))
    {
        let wanted = r#"{city:"Zürich",size:1.5}{city:"Malmö",size:20.25}"#;
        assert_eq!(read(name, &content).0, wanted, "{:?}", String::from_utf8_lossy(&content));
    }
    assert_eq!(read("a.csv", clean).1, "");
}

#[test]
fn cells_keep_their_meaning() {
    for (content, wanted) in [
        ("zip,n\n007,1\n12,2\n", r#"{zip:"007",n:1}{zip:"12",n:2}"#),
        ("id\n12345678901234567890\n1\n", r#"{id:"12345678901234567890"}{id:"1"}"#),
        (
            "a,b\n1,\"x \"\"y\"\",\r\nz\"\n2,5\" disk\n3,\"\"\n",
            r#"{a:1,b:"x \"y\",\r\nz"}{a:2,b:"5\" disk"}{a:3,b:""}"#,
        ),
        ("a,b\n1,\"5\\\" disk\"\n2,\"c:\\\\, \\\"x\\\"\"\n", r#"{a:1,b:"5\" disk"}{a:2,b:"c:\\, \"x\""}"#),
        ("1,\"5\\\" disk\"\n2,x\n", r#"{column_1:1,column_2:"5\" disk"}{column_1:2,column_2:"x"}"#),
        ("a,b\n1,\"c:\\\"\n2,\"d:\\\"\n", r#"{a:1,b:"c:\\"}{a:2,b:"d:\\"}"#),
        (
            "until\n2024-01-01T00:00:00\n9999-12-31T23:59:59\n",
            r#"{until:"2024-01-01T00:00:00"}{until:"9999-12-31T23:59:59"}"#,
        ),
        ("colour,n\n#ff0000,1\nred,2\n", r##"{colour:"#ff0000",n:1}{colour:"red",n:2}"##),
        ("name\nNew York\nSan Jose\n", r#"{name:"New York"}{name:"San Jose"}"#),
        ("n;day\n1.234,5;31.01.2024\n", r#"{n:1234.5,day:"2024-01-31"}"#),
        ("n;m\n1\u{a0}234,5;1 234\n", r#"{n:1234.5,m:"1 234"}"#),
        ("Who,,What\nid,name,size\n1,x,2\n", r#"{id:1,name:"x",size:2}"#),
        (",a,a\n0,true,x\n", r#"{column_1:0,a:true,a_3:"x"}"#),
        ("# From To\n1\t2\r\n3\t4\n", "{column_1:1,column_2:2}{column_1:3,column_2:4}"),
    ] {
        assert_eq!(read("a.csv", content).0, wanted, "{content:?}");
    }
}

#[test]
fn a_change_late_in_a_file_counts() {
    let mut early = String::from("k,note\n");
    (0..90_000).for_each(|row| writeln!(early, "{row},\"two\nlines\"").unwrap());
    let russian = WINDOWS_1251.encode("5,Привет из Москвы и Петербурга").0.into_owned();
    for (last, wanted) in [
        (&b"A7,x"[..], "Utf8 x"),
        (b"007,x", "Utf8 x"),
        (b"0.5,x", "Float64 x"),
        (b"NA,x", "Int64 x"),
        (b"5,\"x\\\"\"", r#"Int64 x\""#),
        (&russian, "Int64 Привет"),
    ] {
        let query = "SELECT arrow_typeof(min(k)) || ' ' || max(note) AS seen, count(*) AS n FROM random_join('a.csv')";
        let out = run("a.csv", [early.as_bytes(), last].concat(), &[query]).out;
        assert!(out.contains(wanted) && out.contains("90001"), "{out}");
    }
}

#[test]
fn a_large_regular_file_goes_to_the_stock_reader_and_one_odd_row_keeps_it_away() {
    let mut rows = String::from("k,price,day,name\n");
    (0..40_000).for_each(|row| writeln!(rows, "{row},1.25,2024-01-31,\"a, b\"").unwrap());
    let query =
        "SELECT count(*) AS n, count(name) AS named, max(name) AS last, max(price) AS top FROM 'a.csv'";
    for (last, wanted, stock) in [
        ("7,2e1,,c d", r#"{"n":40001,"named":40001,"last":"c d","top":20.0}"#, true),
        ("7,2,, c ", r#"{"n":40001,"named":40001,"last":"c","top":2.0}"#, false),
        ("7,2,,\\N", r#"{"n":40001,"named":40000,"last":"a, b","top":2.0}"#, false),
        ("7,2,,\"\"", r#"{"n":40001,"named":40001,"last":"a, b","top":2.0}"#, false),
        ("7,02,,c", r#"{"n":40001,"named":40001,"last":"c","top":"1.25"}"#, false),
        (",,,", r#"{"n":40000,"named":40000,"last":"a, b","top":1.25}"#, false),
    ] {
        let out = run("a.csv", format!("{rows}{last}"), &[query, &format!("EXPLAIN {query}")]).out;
        let (front, back) = rows.split_at(rows.find("\n35000,").unwrap() + 1);
        assert_eq!(run("a.csv", format!("{front}{last}\n{back}"), &[query]).out.trim(), wanted);
        assert!(out.contains(wanted) && out.contains("format: csv") == stock, "{last}: {out}");
    }
}

#[test]
fn assumptions_are_stated_with_a_statement_that_settles_them() {
    let content = "country,n,day\nNA,NA,01/02/2024\nCH,2,03/04/2024\n";
    let (rows, notes) = read("a.csv", content);
    assert_eq!(rows, r#"{country:"NA",day:"01/02/2024"}{country:"CH",n:2,day:"03/04/2024"}"#);
    assert!(
        ["country: NA is kept as text", "n: NA is read as NULL", "day and month"]
            .iter()
            .all(|note| notes.contains(note)),
        "{notes}"
    );
    let settled = run("a.csv", content, &[notes.lines().last().unwrap(), "SELECT * FROM t LIMIT 1"]);
    assert_eq!((settled.out.trim(), settled.err.as_str()), (r#"{"day":"2024-02-01"}"#, ""));

    for content in ["id,x\n1,#DIV/0!\n2,#DIV/0!\n3,5\n4,6\n", "id,x\n1,5\n2,#DIV/0!\n3,6\n"] {
        assert!(
            read("a.csv", content).1.contains("in x: all values are text because of \"#DIV/0!\""),
            "{content}"
        );
    }
    for content in ["1.000 2.000\n2.000 3.000\n", "0.000 1.000\n1.000 2.000\n", "src,dst\n1.000,2\n2.000,3\n"]
    {
        assert!(read("a.txt", content).1.contains(".000 are read as floats"), "{content}");
    }
    assert!(read("a.csv", "2019,2020\n1,2\n").1.contains("line 1 (2019, 2020) is taken for data"));
    assert!(read("a.csv", "id,size\n,kg\n1,2\n3,4\n").1.contains("line 2 may be units"));
    let declared = "CREATE EXTERNAL TABLE t(a VARCHAR, b DECIMAL(4, 1)) STORED AS TEXT LOCATION 'a.csv' OPTIONS ('text.header' 'true')";
    assert_eq!(
        run("a.csv", "2019,2020\n1,2\n", &[declared, "SELECT * FROM t"]).out.trim(),
        r#"{"a":"1","b":2.0}"#
    );
}

#[test]
fn what_cannot_be_read_is_named() {
    for (content, wanted) in [
        (&b"a,b\n1,2\n3\n4,5\n"[..], "line 3 has 1 fields where the table has 2"),
        (b"a,b\n1,2\n3,\"x\n4,5\n", "line 3 has a quote that is never closed"),
        (b"a,b\n1,\xc3\xa9\xc3\xa9\n2,\xff\n", "line 3 is not valid UTF-8"),
        (b"\0\0\0\0", "zero bytes"),
        (b"", "it has no rows"),
    ] {
        let run = run("a.csv", content, &["SELECT * FROM random_join('a.csv')"]);
        assert!(
            !run.succeeded && run.out.contains("cannot read a.csv") && run.out.contains(wanted),
            "{}",
            run.out
        );
    }
}

#[test]
fn compressed_and_rewritten_files_are_read() {
    let copy = |rows| {
        format!(
            "COPY (SELECT * FROM range({rows})) TO 'b.txt.gz' STORED AS CSV OPTIONS ('format.compression' 'gzip')"
        )
    };
    let sum = "SELECT sum(value) AS total FROM random_join('b.txt.gz', 'b.txt.gz')";
    let out = run("unused", "", &[&copy(4), sum, &copy(500), sum]).out;
    assert!(out.contains(r#"{"total":6}"#) && out.contains(r#"{"total":124750}"#), "{out}");
}

#[test]
fn a_large_text_file_is_read_twice_and_not_held() {
    let lines = (0..30_000).map(|id| format!("{id};{};{}\n", id % 7, format!("no. {id} ").repeat(20)));
    let content: String = ["id;k;text\n".to_owned()].into_iter().chain(lines).collect();
    let query =
        "SELECT id, text FROM random_join('wide.txt', 'SELECT * FROM range(5) AS r(k)', seed => 1) LIMIT 50";
    let run = |flags: &[&str], query: &str| {
        let arguments = [flags, &["-q", "--format", "csv", "-c", query]].concat();
        shell(&[("wide.txt", content.as_bytes())], &arguments, "").out
    };
    let (small_pool, explain) = (["--memory-limit", "4m"], format!("EXPLAIN {query}"));
    assert!(
        run(&small_pool, &explain).contains("RandomJoinFetchExec") && !run(&[], &explain).contains("Fetch")
    );
    let sample = run(&small_pool, query);
    assert!(sample.lines().count() == 51 && sample == run(&[], query), "{sample}");
}
