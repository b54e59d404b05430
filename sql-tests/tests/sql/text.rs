//! Matching text: edit distances, similarities, prefixes, suffixes and substrings.

use bonsai_sql_tests::{Mode, Session};

const NAMES: usize = 1200;

/// `a` and `b` have every string `s` of up to two awkward letters, some longer ones, and NULL.
async fn awkward(types: [&str; 2]) -> Session {
    let session = Session::default();
    let letters = "unnest(['', 'a', 'B', 'k', '\u{212A}', 'é', '%', '_', '\\'])";
    let long =
        "unnest([NULL, 'aBa', 'Baa', 'a%B', 'a\\%', 'éaé', repeat('ak', 40), repeat('ka', 40) || 'é'])";
    session.run(&format!("CREATE TABLE l AS SELECT {letters} AS s")).await;
    for (name, ty) in ["a", "b"].into_iter().zip(types) {
        let strings = format!("SELECT x.s || y.s AS s FROM l x, l y UNION SELECT {long}");
        let columns = format!("row_number() OVER (ORDER BY s) AS id, arrow_cast(s, '{ty}') AS s");
        session.run(&format!("CREATE TABLE {name} AS SELECT {columns} FROM ({strings})")).await;
    }
    session
}

/// `a` has names of 8 to 12 letters, and `b` has each with its third letter changed, and in a note.
async fn names(rows: usize) -> Session {
    let session = Session::default();
    let name = "left(translate(md5(CAST(value AS VARCHAR)), '0123456789', \
        CASE value % 2 WHEN 0 THEN 'ghijklmnop' ELSE 'qrstuvwxyz' END), 8 + value % 5)";
    session.run(&format!("CREATE TABLE a AS SELECT value AS id, {name} AS s FROM range({rows})")).await;
    let columns = "left(s, 2) || 'é' || substr(s, 4) AS typo, s, s || '!' AS head, '!' || s AS tail, \
        'met ' || s || ' today' AS note";
    session.run(&format!("CREATE TABLE b AS SELECT id, {columns} FROM a")).await;
    session
}

const DISTANCES: [&str; 7] = [
    "levenshtein(a.s, b.s) <= 1",
    "levenshtein(a.s, b.s) > 2",
    "levenshtein(lower(a.s), upper(trim(b.s))) = 2",
    "levenshtein(a.s, b.s) <= 0.34 * greatest(length(a.s), length(b.s))",
    "damerau_levenshtein(a.s, b.s) < levenshtein(a.s, b.s)",
    "jaro_similarity(a.s, b.s) > 0.66",
    "jaro_winkler_similarity(a.s, b.s, 0.7) BETWEEN 0.1 AND 0.9",
];

const OCCURRENCES: [&str; 22] = [
    "a.s LIKE b.s",
    "a.s ILIKE b.s",
    "a.s LIKE b.s || '%'",
    "a.s ILIKE '%' || b.s",
    "a.s LIKE concat('%', b.s, '%')",
    "a.s NOT ILIKE '%' || b.s || '%'",
    r"a.s ~ regexp_replace(b.s, '\\', '', 'g')",
    r"a.s ~* ('^' || regexp_replace(b.s, '\\', '', 'g') || '$')",
    r"regexp_like(a.s, '(?i)b$|' || regexp_replace(b.s, '\\', '', 'g'))",
    r"a.s ~ (regexp_replace(b.s, '\\', '', 'g') || 'a?\b')",
    "ends_with(a.s, b.s)",
    "contains(a.s, b.s)",
    "replace(a.s, b.s, 'a') <> a.s",
    "length(a.s) - length(replace(a.s, b.s, '')) = 1",
    "strpos(a.s, b.s) = 0",
    "strpos(a.s, b.s) = 2",
    "position(b.s IN a.s) > 0",
    "left(a.s, length(b.s)) = b.s",
    "right(a.s, length(b.s)) <> b.s",
    "substr(a.s, 2) = b.s OR a.id = b.id",
    "substr(a.s, 1, length(b.s)) = b.s",
    "starts_with(a.s, b.s) OR ends_with(b.s, a.s) OR a.id = b.id + 9",
];

#[tokio::test(flavor = "multi_thread")]
async fn joins_of_awkward_strings_are_as_in_stock() {
    for (strategy, types) in [("auto", ["Utf8View", "Utf8"]), ("dual", ["LargeUtf8", "Utf8"])] {
        let session = awkward(types).await;
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        for on in DISTANCES.into_iter().chain(OCCURRENCES) {
            let sql = format!("SELECT a.id, b.id FROM a FULL JOIN b ON {on}");
            let rows = session.check(Mode::Compiled, &sql).await.rows();
            assert!(rows.iter().any(|row| !row.contains(&"NULL".to_owned())), "{on}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_of_awkward_strings_are_as_in_stock() {
    let session = awkward(["Dictionary(Int32, Utf8)", "Utf8"]).await;
    session.run("CREATE INDEX i ON a (s, id) WITH (leaf_size = 2)").await;
    for test in DISTANCES.into_iter().chain(OCCURRENCES) {
        for constant in ["'aB'", "'k'", "'é_'", "''"] {
            let test = test.replace("b.s", constant).replace("b.id", "1");
            session.agree(Mode::Compiled, &format!("SELECT id FROM a WHERE {test}")).await;
            session.check(Mode::Compiled, &format!("SELECT id FROM a WHERE (NOT ({test})) OR id = 3")).await;
        }
    }
}

#[tokio::test]
async fn the_added_distances_have_their_usual_values() {
    let sql = "SELECT damerau_levenshtein('ca', 'abc'), damerau_levenshtein('éa', 'aé'), \
        hamming('karolin', 'kathrin'), hamming('é', 'e'), hamming(NULL, 'a')";
    let session = Session::default();
    assert_eq!(session.run(sql).await.text(), "2 1 3 1 NULL");
    let error = session.try_run("SELECT hamming('ab', 'a')").await.err().unwrap().to_string();
    assert!(error.contains("length"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn hamming_fails_only_where_lengths_differ_unguarded() {
    let session = awkward(["Utf8"; 2]).await;
    let sql = "SELECT a.id, b.id FROM a JOIN b ON CASE WHEN length(a.s) = length(b.s) THEN hamming(a.s, b.s) END <= 1";
    assert!(session.check(Mode::Compiled, sql).await.rows().len() > 500);
    assert!(session.try_run("SELECT count(*) FROM a JOIN b ON hamming(a.s, b.s) <= 1").await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_distance_prunes_as_a_limit_and_as_a_metric() {
    let session = names(NAMES).await;
    for sql in [
        "SELECT a.id, b.id FROM a JOIN b ON levenshtein(a.s, b.typo) <= 1",
        "SELECT a.id, b.id FROM a JOIN b ON 2 > damerau_levenshtein(upper(trim(a.s)), upper(b.typo))",
        "SELECT count(*) FROM a JOIN b ON levenshtein(a.s, b.typo) <= length(a.s) / 8",
        "SELECT a.id, b.id FROM a JOIN b ON jaro_similarity(a.s, b.typo) > 0.92",
        "SELECT b.id, min(levenshtein(a.s, b.typo)) FROM a, b GROUP BY b.id",
    ] {
        let outcome = session.check(Mode::Compiled, sql).await;
        let work = ["rows_tested", "rows_undecided"].map(|name| outcome.counter(name));
        assert!(work[0] < NAMES * NAMES / 3 && work[1] <= 2 * NAMES, "{sql}: {work:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_finds_a_misspelt_name_and_a_piece_of_one() {
    let (rows, session) = (20_000, names(20_000).await);
    session.run("CREATE INDEX i ON a (s)").await;
    let typo = session.run("SELECT typo FROM b WHERE id = 77").await.text();
    let name = session.run("SELECT s FROM b WHERE id = 77").await.text();
    for rest in [
        format!("WHERE levenshtein(s, '{typo}') <= 1"),
        format!("ORDER BY levenshtein('{typo}', s) LIMIT 1"),
        format!("WHERE s ILIKE '%{}%'", name[1..].to_uppercase()),
        format!("WHERE ends_with(s, '{}')", &name[1..]),
    ] {
        let outcome = session.check(Mode::Compiled, &format!("SELECT id FROM a {rest}")).await;
        let [tested, measured, undecided] =
            ["rows_tested", "shapes_tested", "rows_undecided"].map(|name| outcome.counter(name));
        assert_eq!(outcome.text(), "77");
        assert!(
            tested < rows * 2 / 3 && measured + undecided < rows / 50,
            "{rest}: {tested}, {measured}, {undecided}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_piece_of_text_is_looked_up_in_any_spelling() {
    let session = names(400).await;
    for on in [
        "b.head LIKE a.s || '%'",
        "upper(b.head) ILIKE concat(a.s, '%')",
        "left(b.head, length(a.s)) = a.s",
        "a.s = substr(b.head, 1, length(a.s))",
        "starts_with(b.head, a.s)",
        "b.tail LIKE '%' || a.s",
        "right(b.tail, length(a.s)) = a.s",
        "ends_with(b.tail, a.s)",
        "b.note LIKE '%' || a.s || '%'",
        "b.note ILIKE '% ' || a.s || ' _oday'",
        r"regexp_like(b.note, '\b' || a.s || '\b')",
        "b.head ~* ('^(' || upper(a.s) || '|no such name)')",
        "strpos(b.note, a.s) > 0",
        "position(a.s IN b.note) <> 0",
        "replace(b.note, a.s, '') <> b.note",
        "length(b.note) > length(replace(b.note, a.s, ''))",
        "length(b.note) - length(replace(b.note, a.s, '')) > 0",
        "contains(lower(b.note), a.s) AND a.id % 2 = b.id % 2",
    ] {
        for join in ["a JOIN b", "b LEFT JOIN a"] {
            let outcome =
                session.check(Mode::Compiled, &format!("SELECT a.id, b.id FROM {join} ON {on}")).await;
            let tested = outcome.counter("rows_tested");
            assert!(outcome.rows().len() == 400 && tested <= 2 * 400, "{on}: {tested}");
            assert!(outcome.counter("token_rounds") > 0, "{on}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_padded_row_of_a_dictionary_is_matched_like_any_other() {
    let session = awkward(["Utf8", "Dictionary(Int32, Utf8)"]).await;
    let sql = "SELECT count(*), count(*) FILTER (WHERE b.s LIKE '%' || b.s) FROM a LEFT JOIN b ON a.id % 2 = b.id % 2 AND b.id < a.id - 9";
    // Stock's own padding can make Arrow's `LIKE` panic, so it gets plain text.
    let plain = awkward(["Utf8", "Utf8"]).await.check(Mode::Compiled, sql).await;
    session.set_mode(Mode::Compiled);
    let outcome = session.run(sql).await;
    assert!(outcome.text() == plain.text() && outcome.counter("rows_tested") > 0, "{}", outcome.explain());
}

#[tokio::test]
async fn a_regular_expression_is_read_with_its_flag_and_its_faults_are_named() {
    let session = Session::default();
    session.run("CREATE TABLE t (s TEXT) AS VALUES ('xbx'), (NULL)").await;
    session.run("CREATE TABLE p (r TEXT) AS VALUES ('x[ab&&aB]x'), (''), (NULL)").await;
    for (operator, pairs) in [("~*", "2"), ("~", "1")] {
        let sql = format!("SELECT count(*) FROM t JOIN p ON s {operator} r");
        assert_eq!(session.check(Mode::Compiled, &sql).await.text(), pairs);
    }
    let error =
        session.try_run("SELECT * FROM t JOIN p ON s ~ (r || '(')").await.err().expect("it is unclosed");
    assert!(error.to_string().contains("unclosed group"), "{error}");
}
