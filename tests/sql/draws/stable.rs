//! `stable_random`.

use twox_hash::XxHash64;

use crate::support::{is_even, numbers, rows, session, try_rows};

#[tokio::test]
async fn equal_values_have_one_number_and_others_do_not() {
    let ctx = session(2, 100);
    let classes = [
        "7, 7::TINYINT, 7.0, 7::FLOAT, 7::DECIMAL(9, 3), arrow_cast(7, 'UInt64'), arrow_cast(7, 'Dictionary(Int8, Int32)')",
        "0, -0.0",
        "0.1, 0.1::DECIMAL(20, 9)",
        "9007199254740993, 9007199254740993::DECIMAL(30, 2)",
        "9007199254740992, 9007199254740992.0",
        "NULL, NULL::INT, NULL::VARCHAR",
        "'7', arrow_cast('7', 'Utf8View'), arrow_cast('7', 'LargeUtf8')",
        "''",
        "false",
        "DATE '2020-01-02', TIMESTAMP '2020-01-02', arrow_cast(TIMESTAMP '2020-01-02', 'Timestamp(s)')",
    ];
    let mut seen = Vec::new();
    for class in classes {
        let found = rows(&ctx, &format!("SELECT {}", each_of(class))).await.concat();
        assert!(
            found.iter().all(|number| *number == found[0]) && !seen.contains(&found[0]),
            "{class}: {found:?}"
        );
        seen.push(found[0].clone());
    }
    for call in ["stable_random(1)", "stable_random(1, [2])"] {
        assert!(
            try_rows(&ctx, &format!("SELECT {call}"))
                .await
                .unwrap_err()
                .to_string()
                .contains("stable_random")
        );
    }
}

/// A call for each of the `values`, which are separated by the commas outside parentheses.
fn each_of(values: &str) -> String {
    let mut depth = 0;
    let is_separator = |letter: char| {
        depth += i32::from(letter == '(') - i32::from(letter == ')');
        letter == ',' && depth == 0
    };
    let calls = values
        .split(is_separator)
        .enumerate()
        .map(|(place, value)| format!("stable_random(1, {value}) AS c{place}"));
    calls.collect::<Vec<_>>().join(", ")
}

#[tokio::test]
async fn the_numbers_are_uniform_and_never_change() {
    let ctx = session(1, 100);
    let drawn = rows(&ctx, "SELECT stable_random(1, value), stable_random(2, value), stable_random(1, value + 1) FROM range(4000)").await;
    let tenths = |column| numbers(&drawn, column).into_iter().map(|number| (number * 10.0) as usize);
    let are_independent = |a, b| is_even(tenths(a).zip(tenths(b)).map(|(a, b)| 10 * a + b), 100);
    assert!(are_independent(0, 1) && are_independent(0, 2) && !are_independent(0, 0));
    let whole =
        |earlier, number: i128| XxHash64::oneshot(XxHash64::oneshot(earlier, &[1]), &number.to_le_bytes());
    assert_eq!((numbers(&drawn, 1)[5] * 2.0_f64.powi(53)) as u64, whole(whole(0, 2), 5) >> 11);
}
