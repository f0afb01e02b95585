def _concatenate_impl(ctx):
    out = ctx.actions.declare_output("out.txt")
    script = 'cat "$@" >"$0"'
    ctx.actions.run(["sh", "-c", script, out.as_output(), ctx.attrs.srcs], category = "concatenate")
    return [DefaultInfo(default_output = out)]

concatenate = rule(impl = _concatenate_impl, attrs = {"srcs": attrs.list(attrs.source())})
