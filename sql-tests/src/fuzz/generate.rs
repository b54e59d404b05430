//! Makes one seed's tables, indexes and queries.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::case::{Case, Column, Opened, Table, attempt};
use super::column::Class::{self, *};
use super::column::{Source, literal, pick};
use super::grammar::{Expr, forms};
use super::parquet::Parquet;
use crate::{Mode, Session};

/// The classes of a seed's columns come from one of these, so that its expressions can mix them.
const THEMES: [&[Class]; 12] = [
    &[Float, Float, Int, Float],
    &[Float, Float, Float, Vector, Int],
    &[Int, Int, Float, Bool],
    &[Decimal, Decimal, Int, Float],
    &[Timestamp, Timestamp, Date, Interval, Int],
    &[Timestamp, Time, Duration, Interval, Date, Int, Float],
    &[Text, Text, Binary, Bool, Int],
    &[Text, Text, Int, Float],
    &[Int, List, List, Text, Float],
    &[Int, Embedding, Float],
    &[Float, Plane, Float, Plane],
    &[Float, Space, Float, Space],
];

/// `{}` is first a condition, then a value.
const SCANS: [&str; 8] = [
    "SELECT a.id FROM a WHERE {}",
    "SELECT a.id FROM a WHERE {}",
    "SELECT count(*), sum(a.id), min(a.id) FROM a WHERE {}",
    "SELECT count(*), count(a.c0), min(a.c0), max(a.c0) FROM a WHERE {}",
    "SELECT count(*), sum(a.id) FROM a WHERE {} GROUP BY {}",
    "SELECT a.id FROM a WHERE {} ORDER BY {} <ASC|DESC> NULLS <FIRST|LAST>, a.id LIMIT <1|3|10>",
    "SELECT <min|max>(v) FROM (SELECT {} AS keep, {} AS v FROM a) WHERE keep",
    "SELECT count(*) FILTER (WHERE {}) FROM a",
];
const JOINS: [&str; 14] = [
    "SELECT a.id, b.id FROM a <INNER|LEFT|RIGHT|FULL> JOIN b ON {}",
    "SELECT a.id, b.id FROM a <INNER|LEFT|FULL> JOIN b ON <a.id % 2 = b.id % 2|a.c0 = b.c0> AND {}",
    "SELECT count(*), sum(a.id), sum(b.id) FROM a JOIN b ON {}",
    "SELECT a.id, count(b.id), count(b.c0) FROM a LEFT JOIN b ON {} GROUP BY a.id",
    "SELECT a.id FROM a WHERE <|NOT|a.id < 3 OR> EXISTS (SELECT 1 FROM b WHERE {})",
    "SELECT a.id, b.id FROM a JOIN b ON {} ORDER BY {} <ASC|DESC> NULLS <FIRST|LAST>, a.id, b.id LIMIT <1|5>",
    "SELECT a.id, b.id FROM a JOIN b ON {} QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {} <ASC|DESC>, b.id) < <2|4>",
    "SELECT a.id, b.id FROM a <INNER|LEFT> JOIN b ON {} QUALIFY <dense_rank|rank>() OVER (PARTITION BY a.id ORDER BY {} <ASC|DESC>) IN (<1|1, 3>)",
    "SELECT id, (array_agg(j ORDER BY v <ASC|DESC>, j) <|FILTER (WHERE j % 2 = 0)>)[<1|2:3>] FROM (SELECT a.id, b.id AS j, {} AS keep, {} AS v FROM a, b) WHERE keep GROUP BY id",
    "SELECT DISTINCT id, first_value(j) OVER (PARTITION BY id ORDER BY v <ASC|DESC>, j) FROM (SELECT a.id, b.id AS j, {} AS keep, {} AS v FROM a, b) WHERE keep",
    "SELECT a.id, b.id FROM a <INNER|INNER|LEFT|RIGHT> JOIN b ON <||a.id % 2 = b.id % 2 AND> {} \
     QUALIFY row_number() OVER (PARTITION BY <a.id|a.id % 2>, <b.id % 3|b.c0|b.id> ORDER BY {} <ASC|DESC>, a.id, b.id) < <2|3>",
    "SELECT id, first_value(j ORDER BY v, j) FROM (SELECT a.id, b.id AS j, {} AS keep, {} AS v FROM a, b) WHERE keep GROUP BY id, j % 3",
    "SELECT a.id FROM a WHERE <|a.id < 3 OR> a.id <|NOT> IN (SELECT <a|b>.id FROM a JOIN b ON {})",
    "WITH p AS (SELECT a.id, b.id AS j, {} AS keep, {} AS v FROM a, b) SELECT id, j FROM p WHERE v IS NOT NULL AND \
     <EXISTS (SELECT 1 FROM (SELECT id, first_value(v ORDER BY j) AS w FROM p WHERE keep GROUP BY id) q WHERE q.id = p.id AND w = p.v)\
     |j = (SELECT max(j) FROM p q WHERE q.id = p.id AND q.keep)\
     |keep AND NOT EXISTS (SELECT 1 FROM (SELECT * FROM p WHERE keep) q WHERE q.id = p.id AND q.v < p.v)>",
];

pub struct Generator {
    pub(super) rng: StdRng,
    /// The query is a placeholder.
    world: Case,
    opened: Opened,
    pub(super) theme: &'static [Class],
    sources: Vec<Source>,
    /// What expressions over each table are built from.
    leaves: [Vec<Expr>; 2],
    pub(super) is_join: bool,
    /// The one table that new expressions read, if not all may.
    pub(super) only: Option<usize>,
}

impl Generator {
    pub async fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let theme = pick(&mut rng, &THEMES);
        let sources: Vec<Source> = theme.iter().map(|&class| Source::new(class, &mut rng)).collect();
        let [(a, a_leaves), (b, b_leaves)] = ["a", "b"].map(|name| table(name, &sources, &mut rng));
        let settings = vec![
            format!("SET datafusion.execution.target_partitions = {}", pick(&mut rng, &[1, 1, 3])),
            format!("SET datafusion.execution.batch_size = {}", pick(&mut rng, &[8192, 8192, 17])),
            format!("SET bonsai.join_strategy = '{}'", pick(&mut rng, &["auto", "single", "dual", "merge"])),
        ];
        let world = Case { settings, tables: [a, b], query: Expr::new(Bool, "", []) };
        let opened = world.open().await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let mut generator = Self {
            rng,
            world,
            opened,
            theme,
            sources,
            leaves: [a_leaves, b_leaves],
            is_join: false,
            only: None,
        };
        generator.add_expression_key().await;
        generator.move_to_files().await;
        generator
    }

    pub fn session(&self) -> &Session {
        &self.opened.session
    }

    pub fn has_shapes(&self) -> bool {
        self.theme.iter().any(|class| class.is_shape())
    }

    pub fn has_files(&self) -> bool {
        self.world.has_files()
    }

    /// Now and then, keeps `a` in Parquet in place of an index, and perhaps `b`, if Parquet has their types.
    async fn move_to_files(&mut self) {
        let mut world = self.world.clone();
        for table in &mut world.tables[..pick(&mut self.rng, &[1, 2])] {
            (table.file, table.index) = (Some(Parquet::new(&table.columns, &mut self.rng)), None);
        }
        // Statistics do not bound 3D shapes.
        let share = [(Plane, 0.5), (Space, 0.0)].into_iter().find(|(class, _)| self.theme.contains(class));
        if self.rng.random_bool(share.map_or(0.25, |(_, share)| share))
            && let Ok(opened) = world.open().await
        {
            (self.world, self.opened) = (world, opened);
        }
    }

    /// Now and then, makes an expression the first key of `a`, if every row can compute it.
    async fn add_expression_key(&mut self) {
        let class = pick(&mut self.rng, self.theme);
        let (key, mut world) = (self.grown(class, 1), self.world.clone());
        world.tables[0].index =
            world.tables[0].index.take().map(|index| index.replacen('(', &format!("(({key}), "), 1));
        if self.rng.random_bool(0.25)
            && let Ok(opened) = world.open().await
        {
            (self.world, self.opened) = (world, opened);
            self.leaves[0].push(key);
        }
    }

    pub async fn case(&mut self) -> Case {
        self.session().set_mode(Mode::Off);
        if self.rng.random_bool(0.3) {
            return Case { query: self.aggregation().await, ..self.world.clone() };
        }
        self.is_join = self.rng.random_bool(0.35);
        let shape = pick(&mut self.rng, if self.is_join { &JOINS[..] } else { &SCANS[..] });
        let mut operands = vec![self.condition().await];
        if shape.matches("{}").count() == 2 {
            if self.rng.random() {
                operands[0] = Expr::new(Bool, "true", []);
            }
            operands.push(self.sampled_value().await.0);
        }
        let form = self.worded(shape, Bool);
        Case { query: Expr::new(Bool, form, operands), ..self.world.clone() }
    }

    pub(super) async fn condition(&mut self) -> Expr {
        let mut condition = self.probe().await;
        while self.rng.random_bool(0.25) {
            let form = self.worded("(<|NOT> {} <AND|AND|OR> {})", Bool);
            condition = Expr::new(Bool, form, [condition, self.probe().await]);
        }
        condition
    }

    /// A test of an expression against values that it takes, where a wrong bound is likeliest to show.
    async fn probe(&mut self) -> Expr {
        let (value, taken) = self.sampled_value().await;
        if taken.is_empty() || value.class == Bool && self.rng.random() {
            return if value.class == Bool {
                value
            } else {
                Expr::new(Bool, self.worded("({} IS <|NOT> NULL)", Bool), [value])
            };
        }
        let constant = |rng: &mut StdRng| Expr::new(value.class, pick(rng, &taken), []);
        let limit = constant(&mut self.rng);
        match self.rng.random_range(0..12) {
            0 => Expr::new(
                Bool,
                self.worded("({} <|NOT> BETWEEN {} AND {})", Bool),
                [value.clone(), limit, constant(&mut self.rng)],
            ),
            1 => {
                let mut items = vec![limit.form];
                for _ in 0..pick(&mut self.rng, &[1, 4, 30]) {
                    items.push(if self.rng.random_bool(0.1) {
                        pick(&mut self.rng, &taken)
                    } else {
                        self.constant(value.class).form
                    });
                }
                Expr::new(
                    Bool,
                    format!("({{}} {} IN ({}))", pick(&mut self.rng, &["", "NOT"]), items.join(", ")),
                    [value],
                )
            }
            2 => self
                .comparison(value, Expr::new(limit.class, "(SELECT max({}) FROM a WHERE id < 9)", [limit])),
            3 | 4 => {
                let other = self.expr(value.class, 1);
                self.comparison(value, other)
            }
            _ => self.comparison(value, limit),
        }
    }

    pub(super) fn comparison(&mut self, a: Expr, b: Expr) -> Expr {
        let operator = pick(
            &mut self.rng,
            &["<", "<=", "<=", ">", ">=", ">=", "=", "=", "!=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"],
        );
        Expr::new(Bool, format!("({{}} {operator} {{}})"), [a, b])
    }

    /// An expression that stock can compute on all rows, if one is soon found, and some of its values.
    async fn sampled_value(&mut self) -> (Expr, Vec<String>) {
        let mut tries = 0;
        loop {
            let class = pick(&mut self.rng, &[self.theme, &[Bool]].concat());
            let depth = pick(&mut self.rng, &[0, 1, 1, 1, 2, 2, 3]);
            let value = match class {
                Plane | Space => {
                    let class = pick(&mut self.rng, &[Bool, Bool, Float]);
                    self.grown(class, depth.max(1))
                }
                Vector | Embedding => self.grown(Float, depth.max(1)),
                List => self.grown(Bool, depth.max(1)),
                _ => self.grown(class, depth),
            };
            let outcome = attempt(
                self.session(),
                &format!("SELECT {value} FROM {}", if self.is_join { "a, b" } else { "a" }),
            )
            .await;
            tries += 1;
            if outcome.is_ok() || tries == 8 {
                let columns: Vec<_> = outcome
                    .iter()
                    .flat_map(|outcome| &outcome.batches)
                    .map(|batch| batch.column(0))
                    .collect();
                // Batches come in any order, and a seed must give the same queries every time.
                let step = if self.is_join { 7 } else { 1 };
                let mut taken: Vec<String> = columns
                    .iter()
                    .flat_map(|column| {
                        (0..column.len()).step_by(step).filter_map(|row| literal(&column.slice(row, 1)))
                    })
                    .collect();
                taken.sort_unstable();
                return (value, taken);
            }
        }
    }

    /// Reads a column of each of the query's tables, if one is soon found.
    fn grown(&mut self, class: Class, depth: usize) -> Expr {
        for _ in 0..10 {
            let expr = self.expr(class, depth);
            let sql = expr.to_string();
            if sql.contains("a.c") && (!self.is_join || sql.contains("b.c")) {
                return expr;
            }
        }
        self.expr(class, depth)
    }

    pub(super) fn expr(&mut self, class: Class, depth: usize) -> Expr {
        let usable = |(_, classes): &&(&str, &[Class])| {
            classes.iter().all(|class| self.theme.contains(class) || *class == Bool)
        };
        let mut own: Vec<_> = forms(class).iter().filter(usable).copied().collect();
        let is_of_shapes = matches!(class, Bool | Float) && self.has_shapes() && self.rng.random_bool(0.7);
        own.retain(|(_, classes)| !is_of_shapes || classes.iter().any(|class| class.is_shape()));
        if depth == 0 || class.is_compound() && (!class.is_shape() || self.rng.random()) {
            return self.leaf(class);
        }
        if let Some(matching) = self.matching(class, depth) {
            return matching;
        }
        if class == Bool && !is_of_shapes && (own.is_empty() || self.rng.random()) {
            let compared = pick(&mut self.rng, self.theme);
            let [a, b] =
                [(); 2].map(|()| self.expr(if compared.is_compound() { Float } else { compared }, depth - 1));
            return self.comparison(a, b);
        }
        let choices: [(&str, &[Class]); 5] = [
            ("CASE WHEN {} THEN {} ELSE {} END", &[Bool, class, class]),
            ("CASE WHEN {} THEN {} WHEN {} THEN {} END", &[Bool, class, Bool, class]),
            ("CASE {} WHEN {} THEN {} ELSE {} END", &[self.theme[0], self.theme[0], class, class]),
            ("<coalesce|nullif|greatest|least>({}, {})", &[class, class]),
            ("<greatest|least>({}, {}, {})", &[class, class, class]),
        ];
        let chooses = own.is_empty() || !class.is_shape() && self.rng.random_bool(0.2);
        let (form, classes) = pick(&mut self.rng, if chooses { &choices[..] } else { &own[..] });
        let operands: Vec<Expr> = classes
            .iter()
            .map(|&operand| {
                self.expr(
                    operand,
                    if operand == Bool {
                        depth.min(2) - usize::from(class == Bool || depth > 1)
                    } else {
                        depth - 1
                    },
                )
            })
            .collect();
        Expr::new(class, self.worded(form, class), operands)
    }

    fn leaf(&mut self, class: Class) -> Expr {
        let tables =
            &self.leaves[self.only.map_or(0..1 + usize::from(self.is_join), |table| table..table + 1)];
        let fitting: Vec<&Expr> = tables.iter().flatten().filter(|leaf| leaf.class == class).collect();
        if fitting.is_empty() || self.rng.random_bool(0.25) {
            self.constant(class)
        } else {
            pick(&mut self.rng, &fitting).clone()
        }
    }

    pub(super) fn constant(&mut self, class: Class) -> Expr {
        let fitting: Vec<&Source> = self.sources.iter().filter(|source| source.class == class).collect();
        let source = match fitting.is_empty() || self.rng.random_bool(0.2) {
            true => Source::new(class, &mut self.rng),
            false => pick(&mut self.rng, &fitting).clone(),
        };
        Expr::new(class, source.cast(&source.draw(&mut self.rng)), [])
    }

    /// Settles a form's choices of words, and its type.
    pub(super) fn worded(&mut self, form: &str, class: Class) -> String {
        let mut text = form.replace("TYPE", &class.any_type(&mut self.rng).to_string());
        while let Some(bar) = text.find('|') {
            let (start, end) =
                (text[..bar].rfind('<').unwrap_or(0), bar + text[bar..].find('>').unwrap_or(0));
            let word = pick(&mut self.rng, &text[start + 1..end].split('|').collect::<Vec<_>>()).to_owned();
            text.replace_range(start..=end, &word);
        }
        text.replace("BAR", "|")
    }
}

fn table(name: &'static str, sources: &[Source], rng: &mut StdRng) -> (Table, Vec<Expr>) {
    let vary =
        |source: &Source| if rng.random_bool(0.7) { source.clone() } else { Source::new(source.class, rng) };
    let sources: Vec<Source> = sources.iter().map(vary).collect();
    let column = |(index, source): (usize, &Source)| Column {
        name: format!("c{index}"),
        source: source.clone(),
        is_field: index > 0 && !source.class.is_shape() && rng.random_bool(0.1),
    };
    let columns: Vec<Column> = sources.iter().enumerate().map(column).collect();
    let leaf = |(column, source): (&Column, &Source)| {
        Expr::new(
            source.class,
            format!("{name}.{}{}", column.name, if column.is_field { "['f']" } else { "" }),
            [],
        )
    };
    let leaves = columns.iter().zip(&sources).map(leaf).collect();
    let count = pick(rng, &[1, 6, 20, 20, 40, 40, 40, 70, if name == "a" { 150 } else { 0 }]);
    let rows = (0..count).map(|id| (id, sources.iter().map(|source| source.draw(rng)).collect())).collect();

    let indexable = columns.iter().filter(|column| column.source.can_be_indexed());
    let mut names: Vec<&str> = indexable.map(|column| column.name.as_str()).collect();
    names.shuffle(rng);
    names.truncate(names.len() - usize::from(rng.random_bool(0.1)));
    let key_count = rng.random_range(1..=names.len());
    names.push("id");
    let (keys, included) = (names[..key_count].join(", "), names[key_count..].join(", "));
    let index =
        format!("({keys}) INCLUDE ({included}) WITH (leaf_size = {})", pick(rng, &[1, 2, 2, 3, 4, 8, 32]));
    let index = (name == "a" || rng.random_bool(0.4)).then_some(index);
    (Table { name, columns, rows, index, file: None }, leaves)
}
