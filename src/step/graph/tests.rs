use super::*;

/// Each step is `name: inputs > outputs`.
fn graph(steps: &[&str]) -> Result<Graph> {
    let table = |step: &&str| {
        let (name, rest) = step.split_once(':').unwrap();
        let (inputs, outputs) = rest.split_once('>').unwrap();
        let [inputs, outputs] = [inputs, outputs].map(|p| Vec::from_iter(p.split_whitespace()));
        format!("[steps.{name}]\nrun = 'true'\ninputs = {inputs:?}\noutputs = {outputs:?}\n")
    };
    build(&Config::parse(&String::from_iter(steps.iter().map(table)))?)
}

fn needs(steps: &[&str], name: &str) -> Vec<String> {
    let graph = graph(steps).unwrap();
    Vec::from_iter(graph.names_of(graph.nodes[graph.id(name).unwrap()].needs()))
}

fn error(steps: &[&str]) -> String {
    graph(steps).err().unwrap().to_string()
}

#[test]
fn inputs_link_to_the_outputs_that_they_cover() {
    for (input, output, linked) in [
        ("x", "x", true),
        ("src", "src/x", true),
        ("src/*.c", "src/x.c", true),
        ("src/*.c", "src/x.h", false),
        ("src !src/x", "src/x", false),
        ("gen/x.h", "gen/", true),
        ("gen/*.h", "gen/", true),
        ("**/*.h", "a/gen/", true),
        ("**/*.h !gen", "gen/", false),
        ("*.h", "gen/", false),
        ("generated", "gen/", false),
    ] {
        let steps = [&*format!("a: > {output}"), &*format!("b: {input} >")];
        assert_eq!(needs(&steps, "b").len() == 1, linked, "{input} {output}");
    }
}

#[test]
fn wide_globs_make_no_cycle() {
    let steps = [
        "go: **/*.proto > go/",
        "py: **/*.proto > py/",
        "z: src > src/z",
    ];
    assert!(
        ["go", "py", "z"]
            .iter()
            .all(|s| needs(&steps, s).is_empty())
    );
    let steps = ["a: **/*.proto > a/", "b: **/*.proto a > b/"];
    assert!(needs(&steps, "a").is_empty());
    assert_eq!(needs(&steps, "b"), ["a"]);
}

#[test]
fn a_cycle_is_shown() {
    insta::assert_snapshot!(error(&["a: x >", "b: y > x", "c: x > y"]), @r#"
    the steps form a cycle: b -> c -> b
      `b` reads y, which `c` writes
      `c` reads x, which `b` writes
    hint: take one of these paths out of `inputs`; "!PATH" does so for a glob
    "#);
    assert!(error(&["a: x > x"]).contains("a -> a"));
    assert!(error(&["a: src/x.in > src/"]).contains("a -> a"));
}

#[test]
fn outputs_may_not_overlap() {
    assert!(error(&["a: > x", "b: > ./x"]).contains("steps `a` and `b` both have the output x"));
    assert!(error(&["a: > d/", "b: > d/x"]).contains("d/x of step `b` overlaps the output d "));
    assert!(error(&["a: > d/e/x", "b: > d/"]).contains("overlaps the output d/e/x of step `a`"));
    assert!(error(&["a: > .git/"]).contains(".git cannot be an output"));
}

#[test]
fn a_chain_may_be_as_long_as_the_limit() {
    let chain = |length: usize| {
        let steps = Vec::from_iter((0..length).map(|n| format!("s{n}: f{} > f{n}", n + 1)));
        graph(&Vec::from_iter(steps.iter().map(String::as_str)))
    };
    let first = Names::from(["s0".to_owned()]);
    let all = chain(10_000).unwrap().upstream(&first).unwrap();
    assert_eq!(all.len(), 10_000);
    assert!(chain(10_001).err().unwrap().to_string().contains("limit"));
}
