//! The example scripts, and the recipes in the manual.

use std::collections::BTreeMap;
use std::process::Command;

use crate::{BINARY, output, project_file};

fn read(path: &str) -> String {
    std::fs::read_to_string(project_file(path)).unwrap()
}

#[test]
fn the_demo_gives_the_same_counts_off_and_on() {
    // Smaller tables, since tests are not optimised.
    let script = read("examples/sql/demo.sql")
        .replace("5000000", "100000")
        .replace("id < 20000", "id < 1000")
        .replace("39999", "21000");
    let printed = output("csv", &script);
    let counts = |mode: &str| {
        printed.lines().filter_map(|line| line.strip_prefix(mode)?.parse().ok()).collect::<Vec<u32>>()
    };
    assert!(
        counts("off,").len() == 2 && counts("off,") == counts("on,") && !counts("on,").contains(&0),
        "{printed}"
    );
    assert_eq!(
        output("csv", &script.replace("SELECT 'on'", "EXPLAIN SELECT 'on'"))
            .matches("Exec: index=auto_1")
            .count(),
        1
    );
}

#[test]
fn the_demos_join_is_compiled() {
    let script = read("examples/sql/demo.sql").replace("5000000", "40000");
    let statements = script.split(";\n").filter(|statement| !statement.contains("'off'"));
    let script =
        statements.collect::<Vec<_>>().join(";\n").replace("SELECT 'on'", "EXPLAIN ANALYZE SELECT 'on'");
    let printed = output("csv", &script);
    let join = printed.lines().find(|line| line.contains("BonsaiJoinExec")).unwrap();
    assert!(join.contains("kernels_compiled=") && !join.contains("kernels_compiled=0"), "{join}");
}

#[test]
fn the_explain_example_shows_a_traversal() {
    let printed = output("table", &read("examples/sql/explain.sql"));
    assert!(
        ["tree Packed", "BonsaiAggregateExec", "always=[", "nodes_visited=", "Bonsai, in detail"]
            .iter()
            .all(|part| printed.contains(part)),
        "{printed}"
    );
}

/// Each block of code in the README and the manual, with its page and its language.
fn blocks() -> Vec<(String, String, String)> {
    let manual = std::fs::read_dir(project_file("docs")).unwrap();
    let manual = manual.map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    let mut blocks = Vec::new();
    for page in manual.filter(|page| page.ends_with(".md")).chain(["README.md".to_owned()]) {
        for block in read(&page).split("```").skip(1).step_by(2) {
            let (language, code) = block.split_once('\n').unwrap();
            blocks.push((page.clone(), language.to_owned(), code.to_owned()));
        }
    }
    blocks
}

/// A recipe is a block of SQL that ends with a query, and then a table with its result.
fn recipes() -> Vec<(String, String)> {
    let recipe = |pair: &[(String, String, String)]| {
        (pair[0].1 == "sql" && pair[1].2.starts_with("+-")).then(|| (pair[0].2.clone(), pair[1].2.clone()))
    };
    blocks().windows(2).filter_map(recipe).collect()
}

/// What the snippets that are not recipes take for granted.
const GIVEN: &str = "
    CREATE TABLE t AS SELECT value AS id, value / 9.0::DOUBLE - 20 AS x, value % 20 - 10.0::DOUBLE AS y FROM range(400);
    CREATE INDEX t_x ON t (x);
    CREATE TABLE points AS SELECT * FROM t;
    CREATE TABLE a AS SELECT * FROM t;
    CREATE TABLE b AS SELECT * FROM t;
    CREATE TABLE pings AS SELECT * FROM t;
    CREATE TABLE requests AS SELECT id, id * 7 AS ip FROM t;
    CREATE TABLE networks AS SELECT id * 9 AS first, id * 9 + 4 AS last, 'lab' AS name FROM t;
    CREATE TABLE trades AS SELECT id, id % 3 AS sym, x AS ts FROM t;
    CREATE TABLE quotes AS SELECT id % 2 AS sym, x AS ts, y AS bid FROM t;
    CREATE TABLE countries AS SELECT 'Square' AS name, ST_MakeEnvelope(0, 0, 5, 5) AS geometry;
    CREATE TABLE rays AS SELECT id, ray(point3(x, y, -1), point3(0, 0, 1)) AS ray FROM t;
    COPY (SELECT to_timestamp(id * 9000000) AS ts FROM t) TO 'events.parquet';
    COPY t TO 'trips/all.parquet';
    COPY t TO 'trips.parquet';
    COPY t TO 'a.parquet';
    COPY t TO 'b.parquet';
    SET bonsai.force = true;
";

/// In a folder of its own, since the snippets name files.
fn after_given(script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("statue.obj"), "v -9 -9 0\nv 9 -9 0\nv 0 9 0\nf 1 2 3\n").unwrap();
    std::fs::write(folder.path().join("sales.csv"), b"shop,sum\nCaf\xe9,3\nTotal,3\n").unwrap();
    std::fs::write(folder.path().join("a.bed"), "chr1\t0\t100\tgene\t5\nchr1\t900\t950\tfar\t1\n").unwrap();
    std::fs::write(folder.path().join("b.bed"), "chr1\t90\t120\tpeak\t7\nchr2\t0\t9\tother\t2\n").unwrap();
    let mut shell = Command::new(BINARY);
    let finished = shell
        .current_dir(&folder)
        .args(["-q", "--format", "csv", "-c", GIVEN, "-c", script])
        .output()
        .unwrap();
    assert!(finished.status.success(), "{script}: {}", String::from_utf8_lossy(&finished.stderr));
    String::from_utf8(finished.stdout).unwrap()
}

#[test]
fn every_other_snippet_runs() {
    let (recipes, mut scripts) = (recipes(), BTreeMap::<String, String>::new());
    for (page, language, code) in blocks() {
        match language.as_str() {
            "sql" if !recipes.iter().any(|(script, _)| *script == code) => {
                *scripts.entry(page).or_default() += &code
            }
            "sh" => {
                let quoted = code.split('"').skip(1).step_by(2).filter(|text| text.contains("SELECT"));
                quoted.for_each(|query| *scripts.entry(page.clone()).or_default() += &format!("{query};"));
            }
            // These are a doctest of bonsai-index, and tests of the Python package.
            "rust" => assert_eq!(page, "docs/rust.md"),
            "python" => assert!(["docs/python.md", "docs/spatial.md"].contains(&page.as_str())),
            "sql" | "text" | "toml" => {}
            other => panic!("nothing runs the {other} in {page}"),
        }
    }
    assert_eq!(scripts.len(), 6, "{scripts:?}");
    for script in scripts.values() {
        let explained = script.replace("\nSELECT", "\nEXPLAIN ANALYZE SELECT");
        let plans = after_given(&explained);
        let queries = explained.matches("EXPLAIN").count();
        assert!(plans.matches("nodes_visited=").count() >= queries, "{plans}");
    }
}

#[test]
fn each_habits_statement_runs_and_its_joins_are_traversals() {
    let page = read("docs/habits.md");
    let cells = page.lines().filter_map(|line| line.strip_suffix(" |")?.rsplit_once(" | ")).map(|row| row.1);
    let is_statement =
        |code: &&str| ["SELECT", "FROM", "CREATE", "COPY", "SET"].iter().any(|word| code.starts_with(word));
    let statements = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).filter(is_statement);
    let (joins, others): (Vec<_>, Vec<_>) =
        statements.partition(|sql| sql.contains("JOIN") || sql.contains("EXISTS"));
    assert_eq!([joins.len(), others.len()], [12, 8]);
    after_given(&others.join(";"));
    let plans = after_given(&String::from_iter(joins.iter().map(|join| format!("EXPLAIN ANALYZE {join};"))));
    assert_eq!(
        plans.split("Plan with Metrics").filter(|plan| plan.contains("BonsaiJoinExec")).count(),
        joins.len(),
        "{plans}"
    );
}

#[test]
fn the_architecture_shows_the_real_traversal() {
    let page: Vec<_> = blocks()
        .into_iter()
        .filter(|(page, ..)| page == "docs/architecture.md")
        .skip_while(|(_, language, _)| language != "sql")
        .collect();
    let explained =
        after_given(&format!("SET bonsai.join_strategy = 'single'; EXPLAIN VERBOSE {}", page[0].2));
    assert!(page[1].2.trim().lines().all(|line| explained.contains(line.trim())), "{explained}");
}

#[test]
fn the_recipes_give_the_results_shown() {
    let recipes = recipes();
    assert_eq!(recipes.len(), 25);
    for (script, shown) in recipes {
        let needs_bonsai = ["LIMIT 1)", "LATERAL", "ASOF"].iter().any(|word| script.contains(word));
        let stock = (!needs_bonsai).then_some("enabled = false");
        for setting in stock.into_iter().chain(["force = false", "force = true"]) {
            assert_eq!(output("table", &format!("SET bonsai.{setting}; {script}")), shown);
        }
        let (set_up, query) = script.rsplit_once("\n\n").unwrap();
        let plan = output("csv", &format!("SET bonsai.force = true; {set_up} EXPLAIN ANALYZE {query}"));
        assert!(plan.contains("nodes_visited=") && !plan.contains("fell_back=1"), "{plan}");
    }
}
