//! A seeded sample is a table: any query over it equals that query over its stored rows.

use rand::prelude::*;

use super::{ids, seeded};
use crate::shapes::as_input;
use crate::support::*;

/// Each has the columns `id`, `k` and `v`.
const SAMPLES: [&str; 26] = [
    "SELECT *, id AS v FROM t WHERE random() >= 0.8",
    "SELECT *, id AS v FROM j WHERE random() < 0.2 AND k > 1",
    "SELECT *, id AS v FROM j WHERE random() BETWEEN 0.3 AND 0.5",
    "SELECT *, id AS v FROM j WHERE floor(random() * 5) = 2 AND random() < 0.9",
    "SELECT *, id AS v FROM j WHERE random() < k / 20.0",
    "SELECT *, id AS v FROM t WHERE random() > k / 9.0",
    "SELECT *, id AS v FROM t TABLESAMPLE (20) REPEATABLE (3)",
    "SELECT *, id AS v FROM j TABLESAMPLE (700 ROWS)",
    "SELECT *, id AS v FROM j ORDER BY random() LIMIT 700 OFFSET 50",
    "SELECT *, id AS v FROM t ORDER BY random() OFFSET 3300",
    "SELECT *, id AS v FROM j ORDER BY -ln(random()) / (k + 1) LIMIT 700",
    "SELECT *, id AS v FROM j QUALIFY row_number() OVER (PARTITION BY k ORDER BY random()) <= 70",
    "SELECT *, row_number() OVER (PARTITION BY k ORDER BY random()) AS v FROM j",
    "SELECT DISTINCT ON (id / 6) id, k, id AS v FROM j ORDER BY id / 6, random()",
    "SELECT *, random() AS v FROM j",
    "SELECT *, random() AS v FROM t WHERE k < 3 ORDER BY v DESC",
    "SELECT *, random() + random() AS v FROM j ORDER BY random() LIMIT 700",
    "SELECT *, random() AS v FROM random_join(j, weight => 'k') WHERE random() < 0.3",
    "SELECT *, id AS v FROM random_join(j, fraction => 0.2)",
    "SELECT *, id AS v FROM random_join(t, fraction => 0.3, seed => 5) WHERE k IN (SELECT id FROM d WHERE id > 1) AND id > 9",
    "SELECT *, id AS v FROM random_join(j, part => 1, parts => 5)",
    "SELECT *, id AS v FROM random_join(j, weight => 'k', part => 1, parts => 5) WHERE k < 9",
    "SELECT *, id AS v FROM random_join(j, group_by => 'k', per_group => 70) WHERE id > 99",
    "SELECT *, id AS v FROM random_join(t, seed => 5) ORDER BY random() LIMIT 700",
    "SELECT *, id AS v FROM random_join('SELECT * FROM j WHERE random() > 0.8')",
    "SELECT a.id, a.k, b.id AS v FROM d a LEFT JOIN d b ON a.k = b.k AND random() < 0.2",
];

/// Each makes a relation with those three columns of one, which stands as `{}`.
const STEPS: [&str; 16] = [
    "SELECT * FROM {} WHERE id > 0",
    "SELECT * FROM {} WHERE k = 3",
    "SELECT * FROM {} WHERE id % 3 = 0 AND v > 0.1",
    "SELECT * FROM {} WHERE id IN (SELECT id * 7 FROM t)",
    "SELECT * FROM {} x WHERE NOT EXISTS (SELECT 1 FROM d WHERE d.id = x.k AND d.k < 4)",
    "SELECT x.id, x.k, v FROM {} x JOIN d ON x.k = d.id WHERE d.id < 5",
    "SELECT d.id, d.k, v FROM d LEFT JOIN {} x ON x.id = d.id AND x.k > 2",
    "SELECT min(id) AS id, k, count(*) AS v FROM {} GROUP BY k",
    "SELECT 0 AS id, 0 AS k, count(*) AS v FROM {}",
    "SELECT DISTINCT id / 9 AS id, k, 1 AS v FROM {}",
    "SELECT * FROM {} ORDER BY v DESC, id, k LIMIT 90 OFFSET 2",
    "SELECT * FROM {} ORDER BY v, id, k LIMIT 90",
    "SELECT * FROM {} QUALIFY rank() OVER (PARTITION BY k ORDER BY v) <= 9",
    "SELECT * FROM {} WHERE k < 2 UNION ALL SELECT * FROM {} WHERE k > 7",
    "SELECT * FROM random_join('SELECT * FROM {}', seed => 7) WHERE k > 1",
    "SELECT * FROM random_join('SELECT * FROM {}', 'SELECT id AS k FROM d WHERE id < 6', seed => 1) LIMIT 99999",
];

#[tokio::test(flavor = "multi_thread")]
async fn any_query_over_a_sample_equals_that_over_its_stored_rows() {
    let (ctx, mut rng) = (seeded(session(3, 500)).await, StdRng::seed_from_u64(1));
    for sample in SAMPLES {
        // A view gets the seed with which it is used.
        seed(&ctx, None).await;
        rows(&ctx, &format!("CREATE OR REPLACE VIEW sample0 AS {sample}")).await;
        seed(&ctx, Some(1)).await;
        rows(&ctx, &format!("CREATE OR REPLACE TABLE stored0 AS {sample}")).await;
        assert!(rows(&ctx, "SELECT * FROM stored0").await.len() > 300, "{sample}");
        let deeper: Vec<Vec<&str>> =
            (0..4).map(|_| STEPS.choose_multiple(&mut rng, 3).copied().collect()).collect();
        for steps in STEPS.map(|step| vec![step]).into_iter().chain(deeper) {
            let mut answers = Vec::new();
            for name in ["sample", "stored"] {
                for (level, step) in steps.iter().enumerate() {
                    let step = step.replace("{}", &format!("{name}{level}"));
                    rows(&ctx, &format!("CREATE OR REPLACE VIEW {name}{} AS {step}", level + 1)).await;
                }
                answers.push(try_rows(&ctx, &format!("SELECT * FROM {name}{}", steps.len())).await);
            }
            let mut stored = answers.pop().unwrap().unwrap();
            match answers.remove(0) {
                Ok(mut found) => {
                    found.sort();
                    stored.sort();
                    assert!(
                        found == stored,
                        "{} rows in place of {}: {sample}\n{steps:#?}",
                        found.len(),
                        stored.len()
                    );
                }
                Err(error) => assert!(
                    error.to_string().contains("would lose its order"),
                    "{sample}\n{steps:#?}: {error}"
                ),
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_takes_the_seed_of_the_session_and_else_that_of_the_call_around_it() {
    let ctx = seeded(session(2, 500)).await;
    let calls = [
        "SELECT *, id AS v FROM random_join(j) LIMIT 700",
        "SELECT *, id AS v FROM random_join(t) WHERE random() < 0.2",
        "SELECT *, id AS v FROM random_join(j, weight => 'k') LIMIT 700",
    ];
    for sample in SAMPLES.into_iter().chain(calls) {
        seed(&ctx, Some(1)).await;
        let wanted = sorted_rows(&ctx, sample).await;
        assert!(
            sorted_rows(&ctx, &as_input("random_join", sample, ", seed => 7")).await == wanted,
            "{sample}"
        );
        seed(&ctx, None).await;
        assert!(
            sorted_rows(&ctx, &as_input("random_join", sample, ", seed => 1")).await == wanted,
            "{sample}"
        );
        let has_own_seed = sample.contains("seed =>") || sample.contains("REPEATABLE");
        let other = sorted_rows(&ctx, &as_input("random_join", sample, ", seed => 2")).await;
        assert_eq!(other == wanted, has_own_seed, "{sample}");
    }
}

#[tokio::test]
async fn a_call_is_independent_of_one_that_inherits_its_seed() {
    let ctx = rewriting(session(1, 8192)).await;
    rows(&ctx, "CREATE TABLE three AS SELECT * FROM range(3)").await;
    let (mut inherited, mut reused) = (Vec::new(), Vec::new());
    for call_seed in 0..180 {
        let numbered = "SELECT row_number() OVER () - 1 AS place, value FROM random_join(three)";
        let first =
            &rows(&ctx, &as_input("random_join", numbered, &format!(", seed => {call_seed}"))).await[..1];
        let (place, value) = (numbers(first, 0)[0], numbers(first, 1)[0]);
        inherited.push((place * 3.0 + value) as usize);
        reused.push((place * 3.0 + place) as usize);
    }
    assert!(is_even(inherited.into_iter(), 9) && !is_even(reused.into_iter(), 9));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_selected_columns_do_not_matter() {
    let ctx = seeded(session(2, 500)).await;
    for (from, more) in [
        ("t WHERE random() < 0.1", "k"),
        ("t TABLESAMPLE (10) REPEATABLE (42)", "k"),
        ("j WHERE random() < 0.1", "random()"),
        ("t GROUP BY id HAVING random() < 0.1", "count(*), sum(k)"),
        ("t GROUP BY id ORDER BY random() LIMIT 400", "max(k)"),
        ("t ORDER BY random() LIMIT 400", "count(*) OVER (PARTITION BY k), row_number() OVER ()"),
        ("j ORDER BY random() LIMIT 400", "random() * 2"),
        ("random_join(j) LIMIT 400", "random()"),
    ] {
        let narrow = ids(&ctx, &format!("SELECT id FROM {from}")).await;
        let wide = sorted_rows(&ctx, &format!("SELECT id, {more} FROM {from}")).await;
        assert!(wide.iter().map(|row| &row[..1]).eq(&narrow), "{from}");
        let counted = rows(&ctx, &format!("SELECT count(*) FROM (SELECT 1 FROM {from})")).await;
        assert_eq!(counted, [[narrow.len().to_string()]], "{from}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_offset_reaches_no_other_sample() {
    let ctx = seeded(session(2, 8192)).await;
    let union =
        "SELECT a.v FROM n a JOIN n b ON a.v = b.v UNION ALL SELECT -a.v FROM n a JOIN n b ON a.v = b.v";
    for other in [
        "n TABLESAMPLE (50)".to_owned(),
        format!("(SELECT * FROM ({union}) ORDER BY random() OFFSET 150000)"),
    ] {
        let alone = rows(&ctx, &format!("SELECT sum(v) FROM {other}")).await;
        let page = format!(
            "SELECT (SELECT sum(v) FROM {other}) FROM ({union}) ORDER BY random() LIMIT 1 OFFSET 100000"
        );
        assert_eq!(rows(&ctx, &page).await, alone, "{other}");
    }
}
