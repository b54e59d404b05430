//! Each geometric rule, for each mix of uniform and varying shapes, against testing every pair.

use std::sync::Arc;

use bonsai_index::internal::*;
use bonsai_planner::internal::*;
use geo::Geometry;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::grid::{self, RELATIONS};
use crate::traversal::finish;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Predicate {
    Holds(Relation),
    Before(Before),
    AtMost(Metric, f64),
    Within(f64),
}

/// How the first side comes to the inner tree.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Strategy {
    Single,
    Dual,
    /// Its first row is a literal.
    Constant,
}

#[derive(Debug, Clone, Copy)]
struct Case {
    predicate: Predicate,
    is_negated: bool,
    inner_is_first: bool,
    strategy: Strategy,
}

impl Case {
    fn holds(self, outer: &Option<PlaneShape>, inner: &Option<PlaneShape>) -> Option<bool> {
        let (a, b) = (outer.as_ref()?.borrowed(), inner.as_ref()?.borrowed());
        let (a, b) = if self.inner_is_first { (b, a) } else { (a, b) };
        let holds = match self.predicate {
            Predicate::Holds(relation) => a.relate(relation, b),
            Predicate::Before(Before { axis, or_at }) => a.extent().zip(b.extent()).is_some_and(|(a, b)| {
                let (end, start) = (a.on_axis(axis).1, b.on_axis(axis).0);
                if or_at { end <= start } else { end < start }
            }),
            Predicate::AtMost(metric, limit) => a.distance(metric, b)? <= limit,
            Predicate::Within(limit) => {
                a.distance(Metric::Least, b).is_some_and(|distance| distance <= limit)
            }
        };
        Some(holds != self.is_negated)
    }

    fn query(self, arena: &mut Arena, constant: &Option<PlaneShape>) -> Request {
        let stored = |arena: &mut Arena, side| -> Vec<ExprId> {
            (0..).zip(PLANE_FIELDS).map(|(column, ty)| arena.field(Field { side, column }, "g", ty)).collect()
        };
        let number = |arena: &mut Arena, number| arena.literal(Value::float(Type::F64, number));
        let outer = match constant {
            Some(PlaneShape::Outline(outline)) if self.strategy == Strategy::Constant => {
                let Extent { min, max } = PlaneShape::Outline(&**outline).extent().unwrap();
                let corners = [min.x, min.y, max.x, max.y].map(|corner| number(arena, corner));
                [&corners[..], &[arena.outline(outline.clone())]].concat()
            }
            _ => stored(arena, Side::Outer),
        };
        let mut shapes = [outer, stored(arena, Side::Inner)]
            .map(|fields| arena.call(Planar::Named("g".into()).into(), &fields).unwrap());
        shapes.rotate_left(self.inner_is_first.into());
        let mut predicate = match self.predicate {
            Predicate::Holds(relation) => arena.call(relation.into(), &shapes),
            Predicate::Before(before) => arena.call(before.into(), &shapes),
            Predicate::AtMost(metric, limit) => {
                let operands = [arena.call(metric.into(), &shapes).unwrap(), number(arena, limit)];
                arena.call(Compare::Le.into(), &operands)
            }
            Predicate::Within(limit) => {
                let limit = number(arena, limit);
                arena.call(WithinDistance.into(), &[shapes[0], shapes[1], limit])
            }
        };
        if self.is_negated {
            predicate = arena.call(Logic::Not.into(), &[predicate.unwrap()]);
        }
        let tree = Source::tree((0..PLANE_FIELDS.len()).map(|column| (column, Summary::BOX)));
        let outer = if self.strategy == Strategy::Dual { tree.clone() } else { Source::default() };
        Request::new(Some(outer), tree, predicate.unwrap())
    }

    /// Asserts that a traversal finds the pairs that match, with no help from a host.
    fn check(
        self,
        outer: &[Option<PlaneShape>],
        inner: &[Option<PlaneShape>],
        leaf_size: usize,
        compile: Compile,
    ) -> Counters {
        let outer = if self.strategy == Strategy::Constant { &outer[..1] } else { outer };
        let trees = [outer, inner].map(|shapes| tree(shapes, leaf_size));
        let mut arena = Arena::default();
        let query = self.query(&mut arena, &outer[0]);
        let facts =
            |field: Field, _| trees[usize::from(field.side == Side::Inner)].columns[field.column].facts();
        let traversal = Arc::new(
            Traversal::new(query.lower(arena, Goal::ELEMENTS, Assumptions::Facts(&facts)).unwrap(), compile)
                .unwrap(),
        );
        let work = Share::OuterRows(Span::new(0..outer.len()));
        let mut cursor = Cursor::new(&traversal, Some(&trees[0]), &trees[1], work, Slots::One).unwrap();
        let mut found = finish(&mut cursor, &trees[0], &trees[1]);
        found.sort_unstable();
        let pairs = (0..outer.len()).flat_map(|a| (0..inner.len()).map(move |b| (a, b)));
        let expected: Vec<_> =
            pairs.filter(|&(a, b)| self.holds(&outer[a], &inner[b]) == Some(true)).collect();
        let wrong = [(&found, &expected), (&expected, &found)]
            .map(|(all, others)| all.iter().find(|pair| others.binary_search(pair).is_err()));
        assert!(
            found == expected,
            "{self:?}: extra and missing {:?}",
            wrong.map(|pair| pair.map(|&(a, b)| (&outer[a], &inner[b])))
        );
        cursor.counters
    }
}

fn tree(shapes: &[Option<PlaneShape>], leaf_size: usize) -> Tree {
    let (mut columns, build) = (PlaneColumns::default(), Build::default());
    shapes.iter().cloned().for_each(|shape| columns.push(shape));
    let values = columns.finish();
    let ordered = Layout::order(shapes.len(), &values.each_ref(), None, leaf_size, &build).unwrap();
    Tree::new(&ordered, &values, Some(&vec![Summaries::boxes(); 5]), &build).unwrap()
}

fn column(rng: &mut StdRng, rows: usize, make: fn(&mut StdRng) -> Geometry) -> Vec<Option<PlaneShape>> {
    let odd = if rng.random() { 0.05 } else { 0.0 };
    let row = |_| {
        if rng.random_bool(odd) {
            rng.random::<bool>().then_some(PlaneShape::Empty)
        } else {
            Some(grid::shape(&make(rng)))
        }
    };
    (0..rows).map(row).collect()
}

fn predicates() -> impl Iterator<Item = Predicate> {
    let orders = [(0, false), (0, true), (1, false), (1, true)]
        .map(|(axis, or_at)| Predicate::Before(Before { axis, or_at }));
    let limits = [0.0, 1.0, 2_f64.sqrt(), 5.0];
    let distances = limits.map(|limit| {
        [
            Predicate::AtMost(Metric::Least, limit),
            Predicate::AtMost(Metric::Greatest, limit + 4.0),
            Predicate::Within(limit),
        ]
    });
    RELATIONS.map(Predicate::Holds).into_iter().chain(orders).chain(distances.into_iter().flatten())
}

#[test]
fn every_rule_is_sound_and_both_prunes_and_includes() {
    let mut rng = StdRng::seed_from_u64(0);
    let makers = [grid::geometry, grid::point];
    for (predicate, strategy) in predicates().flat_map(|predicate| {
        [Strategy::Single, Strategy::Dual, Strategy::Constant].map(|strategy| (predicate, strategy))
    }) {
        let (mut pruned, mut included) = (0, 0);
        // Each bit of the round makes one choice.
        for round in 0..if strategy == Strategy::Constant { 64 } else { 16 } {
            let bit = |at: usize| round >> at & 1;
            let case = Case { predicate, strategy, is_negated: bit(0) == 1, inner_is_first: bit(1) == 1 };
            let (outer, inner) = (column(&mut rng, 30, makers[bit(2)]), column(&mut rng, 90, makers[bit(3)]));
            let compile = if rng.random_bool(0.3) { Compile::AtOnce } else { Compile::Never };
            let counters = case.check(&outer, &inner, rng.random_range(1..5), compile);
            (pruned, included) = (pruned + counters.nodes_pruned, included + counters.nodes_included);
        }
        assert!(pruned > 100 && included > 100, "{predicate:?} {strategy:?}: {pruned} {included}");
    }
}

#[test]
fn a_box_is_taken_whole_only_in_the_interior() {
    let square = [Some(grid::shape(&geo::Rect::new((0.0, 0.0), (4.0, 4.0)).to_polygon().into()))];
    let case = Case {
        predicate: Predicate::Holds(Relation::Contains),
        is_negated: false,
        inner_is_first: false,
        strategy: Strategy::Single,
    };
    for (start, tested) in [(1.0, 0), (0.0, 3)] {
        let points = [start, 2.0, 3.0].map(|x| Some(PlaneShape::point(x, 2.0)));
        assert_eq!(case.check(&square, &points, 4, Compile::Never).rows_tested, tested);
    }
}
