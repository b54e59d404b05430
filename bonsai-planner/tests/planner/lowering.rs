//! The traversals that lowering gives, for the paper's trees and for ones that store less.

use bonsai_planner::internal::*;
use insta::assert_snapshot;

use crate::Builder;

fn lowered(b: &Builder, query: &Query) -> Program {
    lower(b.arena(), query, Assumptions::Sketch).unwrap()
}

fn example_tree() -> Query {
    let variants = vec![
        Variant::new("Leaf", Content::Element, "i"),
        Variant::new("LargeLeaf", Content::Elements, "is"),
        Variant::new("Interior", Content::Children, "left, right"),
    ];
    Query::Set(Side::Inner, TreeSpec::new("ExampleTree", variants))
}

fn binary_tree(name: &str, annotations: Vec<Annotation>) -> TreeSpec {
    let interior = Variant::new("Interior", Content::Children, "left, right").with(annotations);
    TreeSpec::new(name, vec![Variant::new("Leaf", Content::Element, "p"), interior])
}

fn bounds(column: usize) -> Annotation {
    Annotation::Summary(Field { side: Side::Inner, column }, Summary::INTERVAL)
}

/// `lo <= x && x <= hi` for the parameters `lo` and `hi`, and the minimum of `id`.
fn points(b: &Builder) -> (ExprId, Reducer) {
    let (x, id) = (b.field(Side::Inner, 0, "x", Type::F32), b.field(Side::Inner, 1, "id", Type::I32));
    let (lo, hi) = (b.field(Side::Outer, 0, "lo", Type::F32), b.field(Side::Outer, 1, "hi", Type::F32));
    let in_range = b.call(Logic::And, &[b.call(Compare::Le, &[lo, x]), b.call(Compare::Le, &[x, hi])]);
    (in_range, Reducer { monoid: Monoid::Min, value: id })
}

#[test]
fn example_tree_is_walked_filtered_and_mapped() {
    let b = Builder::default();
    let (p, q, f) = (b.opaque("P", Type::Bool), b.opaque("Q", Type::Bool), b.opaque("F", Type::I32));
    assert_snapshot!(lowered(&b, &example_tree()).display(), @"
    match t
    | Leaf(i) -> yield i
    | LargeLeaf(is) -> iter is
    | Interior(left, right) -> scan t
    ");
    assert_snapshot!(lowered(&b, &example_tree().filter(p)).display_abstract(), @"
    match t
    | Leaf(i) -> if P: yield i
    | LargeLeaf(is) -> iter filter(P, is)
    | Interior(left, right) ->
        if always(P): scan t
        elif maybe(P): from t
    ");
    assert_snapshot!(lowered(&b, &example_tree().filter(p).filter(q)).display_abstract(), @"
    match t
    | Leaf(i) -> if P && Q: yield i
    | LargeLeaf(is) -> iter filter(Q, filter(P, is))
    | Interior(left, right) ->
        if always(P):
          if always(Q): scan t
          elif maybe(Q): from t
        elif maybe(P) && maybe(Q): from t
    ");
    assert_snapshot!(lowered(&b, &example_tree().filter(p).map(vec![f])).display_abstract(), @"
    match t
    | Leaf(i) -> if P: yield F
    | LargeLeaf(is) -> iter map(F, filter(P, is))
    | Interior(left, right) ->
        if always(P): scan map(F, t)
        elif maybe(P): from t
    ");
}

#[test]
fn itree_gets_the_range_and_min_traversals() {
    let b = Builder::default();
    let (in_range, min_id) = points(&b);
    let itree = binary_tree("ITree", vec![bounds(0), bounds(1), Annotation::Reduction(min_id)]);
    assert_snapshot!(itree.display(&b.arena()), @"
    tree ITree =
    | Leaf(p) with data = p
    | Interior(left, right)
        with x in [x.lo, x.hi]
        with id in [id.lo, id.hi]
        with min(id)
    ");
    let range = Query::Set(Side::Inner, itree).filter(in_range);
    assert_snapshot!(lowered(&b, &range).display(), @"
    match t
    | Leaf(p) -> if lo <= x && x <= hi: yield p
    | Interior(left, right) ->
        if lo <= x.lo && x.hi <= hi: scan t
        elif lo <= x.hi && x.lo <= hi: from t
    ");
    assert_snapshot!(lowered(&b, &range.aggregate(&[min_id])).display(), @"
    match t
    | Leaf(p) -> if lo <= x && x <= hi: upd a0 with min(id)
    | Interior(left, right) ->
        if lo <= x.lo && x.hi <= hi: upd a0 with t.min(id)
        elif lo <= x.hi && x.lo <= hi && t.min(id) < a0: from t
    ");
}

#[test]
fn a_tree_that_stores_less_gets_another_traversal() {
    let b = Builder::default();
    let (in_range, min_id) = points(&b);
    let count = Reducer { monoid: Monoid::Count, value: b.literal(Value::int(Type::I64, 1)) };
    let over = |annotations| {
        Query::Set(Side::Inner, binary_tree("T", annotations)).filter(in_range).aggregate(&[count, min_id])
    };
    assert_snapshot!(lowered(&b, &over(vec![bounds(0), Annotation::Count])).display(), @"
    match t
    | Leaf(p) -> if lo <= x && x <= hi: upd (a0, a1) with (count(1), min(id))
    | Interior(left, right) ->
        if lo <= x.lo && x.hi <= hi:
          upd a0 with t.count(1)
          upd a1 with min(id) of scan t
        elif lo <= x.hi && x.lo <= hi: from t
    ");
    assert_snapshot!(lowered(&b, &over(Vec::new())).display(), @"
    match t
    | Leaf(p) -> if lo <= x && x <= hi: upd (a0, a1) with (count(1), min(id))
    | Interior(left, right) ->
        if lo <= -inf && inf <= hi: upd (a0, a1) with (count(1), min(id)) of scan t
        elif true: from t
    ");
}

#[test]
fn a_filtered_product_is_a_dual_traversal() {
    let b = Builder::default();
    let p = b.opaque("P", Type::Bool);
    let pairs = Query::Set(Side::Outer, binary_tree("T", Vec::new()))
        .product(Query::Set(Side::Inner, binary_tree("T", Vec::new())));
    assert_snapshot!(lowered(&b, &pairs.filter(p)).display_abstract(), @"
    match t0, t1
    | Leaf(p), Leaf(p) -> if P: yield (t0, t1)
    | Leaf(p), Interior(left, right) ->
        if always(P): scan (t0, t1)
        elif maybe(P): from (t0, t1)
    | Interior(left, right), Leaf(p) ->
        if always(P): scan (t0, t1)
        elif maybe(P): from (t0, t1)
    | Interior(left, right), Interior(left, right) ->
        if always(P): scan (t0, t1)
        elif maybe(P): from (t0, t1)
    ");
}

#[test]
fn packed_trees_have_no_arm_for_an_outer_node_and_inner_rows() {
    let b = Builder::default();
    let request = Request::new(Some(Source::tree([])), Source::tree([]), b.opaque("P", Type::Bool));
    let program = request.lower(b.arena(), Goal::ELEMENTS, Assumptions::Sketch).unwrap();
    assert_snapshot!(program.display_abstract(), @"
    match t0, t1
    | Node(children), Node(children) ->
        if always(P): scan (t0, t1)
        elif maybe(P): from (t0, t1)
    | Rows(rows), Node(children) ->
        if always(P): scan (t0, t1)
        elif maybe(P): from (t0, t1)
    | Rows(rows), Rows(rows) -> iter filter(P, (t0, t1))
    ");
}

#[test]
fn any_and_all_stop_once_they_are_settled() {
    let b = Builder::default();
    let (p, set) = (b.opaque("P", Type::Bool), || Query::Set(Side::Inner, binary_tree("T", Vec::new())));
    let any = set().filter(p).any(&mut b.0.borrow_mut());
    let all = set().filter(p).not_any(&mut b.0.borrow_mut());
    assert_snapshot!(lowered(&b, &any).display_abstract(), @"
    match t
    | Leaf(p) -> if P: upd a0 with any(true)
    | Interior(left, right) ->
        if always(P): upd a0 with t.any(true)
        elif maybe(P) && !a0: from t
    ");
    assert_snapshot!(lowered(&b, &all).display_abstract(), @"
    match t
    | Leaf(p) -> if P: upd a0 with all(false)
    | Interior(left, right) ->
        if always(P): upd a0 with t.all(false)
        elif maybe(P) && a0: from t
    ");
}

#[test]
fn a_search_uses_a_stored_minimum_or_maximum() {
    let b = Builder::default();
    let (p, i) = (b.opaque("P", Type::Bool), b.field(Side::Inner, 0, "i", Type::F64));
    let [min, max] = [Monoid::Min, Monoid::Max].map(|monoid| Reducer { monoid, value: i });
    let over = |stored| {
        Query::Set(Side::Inner, binary_tree("T", vec![bounds(0), Annotation::Reduction(stored)])).filter(p)
    };
    let best = |descending, k| Best {
        order: Order { metric: i, descending, nulls_first: false },
        k,
        with_ties: false,
    };
    // The paper's MinTree, then its MaxTree, where the bound is kept apart from the best element.
    assert_snapshot!(lowered(&b, &over(min).aggregate(&[min])).display_abstract(), @"
    match t
    | Leaf(p) -> if P: upd a0 with min(i)
    | Interior(left, right) ->
        if always(P): upd a0 with t.min(i)
        elif maybe(P) && t.min(i) < a0: from t
    ");
    assert_snapshot!(lowered(&b, &over(max).best(best(false, 1))).display_abstract(), @"
    match t
    | Leaf(p) -> if P && best(p) <= a0.bound: upd a0 with argmin(i)
    | Interior(left, right) ->
        if always(P):
          upd a0.bound with worst(t)
          if best(t) <= a0.bound: from t
        elif maybe(P) && best(t) <= a0.bound: from t
    ");
    // Without a count, one stored extreme says nothing of the k-th best.
    assert_snapshot!(lowered(&b, &over(min).best(best(true, 5))).display_abstract(), @"
    match t
    | Leaf(p) -> if P && best(p) <= a0.bound: upd a0 with argmax<5>(i)
    | Interior(left, right) -> if maybe(P) && best(t) <= a0.bound: from t
    ");
}

#[test]
fn a_search_fuses_with_a_product() {
    let b = Builder::default();
    let (x, y) = (b.field(Side::Outer, 0, "a", Type::F64), b.field(Side::Inner, 0, "b", Type::F64));
    let order = Order {
        metric: b.call(Sign::Abs, &[b.call(Arith::Sub, &[x, y])]),
        descending: false,
        nulls_first: false,
    };
    let probes =
        Query::Set(Side::Outer, TreeSpec::new("List", vec![Variant::new("Rows", Content::Elements, "rows")]));
    let pairs = probes.product(Query::Set(Side::Inner, binary_tree("T", vec![bounds(0)])));
    assert_snapshot!(lowered(&b, &pairs.best(Best { order, k: 3, with_ties: true })).display(), @"
    match t0, t1
    | Rows(rows), Leaf(p) ->
        if abs(a - b) <= a0.bound: upd a0 with argmin<3>(abs(a - b)) with ties of (t0, t1)
    | Rows(rows), Interior(left, right) ->
        if max(max(a - b.hi, -(a - b.lo)), 0) <= a0.bound: from (t0, t1)
    ");
}

#[test]
fn a_subtree_is_reduced_whole_only_within_a_group() {
    let b = Builder::default();
    let (p, key) = (b.opaque("P", Type::Bool), b.field(Side::Inner, 0, "g", Type::I32));
    let count = Reducer { monoid: Monoid::Count, value: b.literal(Value::int(Type::I64, 1)) };
    let set = Query::Set(Side::Inner, binary_tree("T", vec![bounds(0), Annotation::Count]));
    assert_snapshot!(lowered(&b, &set.filter(p).group(vec![key]).aggregate(&[count])).display_abstract(), @"
    match t
    | Leaf(p) -> if P: upd a0 with count(1)
    | Interior(left, right) ->
        if always(P):
          if constant(g): upd a0 with t.count(1)
          else: from t
        elif maybe(P): from t
    ");
}

#[test]
fn ill_formed_queries_are_refused() {
    let b = Builder::default();
    let (in_range, min_id) = points(&b);
    let error = |query: Query| lower(b.arena(), &query, Assumptions::Sketch).unwrap_err();
    assert_eq!(error(example_tree().filter(min_id.value)), PlanError::Predicate(Type::I32));
    assert_eq!(error(example_tree().aggregate(&[min_id]).filter(in_range)), PlanError::NotASet);
    assert_eq!(error(example_tree().product(example_tree())), PlanError::Sides);
    assert!(matches!(
        b.arena().call(Arith::Add.into(), &[in_range, min_id.value]),
        Err(PlanError::Operands { .. })
    ));
}
