package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func accessCommand() *command {
	return &command{
		name: "access", summary: "Say which NBD client may use which volumes",
		about: "A new pool lets every client that can connect write every volume. From its first rule on, a client sees and opens only what it is granted. " +
			"Root and the pool's owner are exempt on the Unix socket.",
		examples: []string{"dedupvol access grant cert:vm01 'vm01*'", "dedupvol access list"},
		children: []*command{{
			name: "grant", args: "CLIENT GLOB", summary: "Let a client use the volumes whose names match",
			about: "CLIENT is `cert:NAME`, the common name of a certificate that `serve --tls-verify-peer` has verified, " +
				"or `user:NAME`, a Unix user on the Unix socket, by name or number. " +
				"In GLOB, `*`, `?`, `[a-z]` and `[^a-z]` work as in a shell. A rule covers the volumes' snapshots, and volumes that are made later. " +
				"Of several rules that match, the most generous counts. Granting the same GLOB again replaces the rule.\n\n" +
				"The pool's first rule disconnects all clients that it does not cover, so on a terminal it asks first if any could be affected.",
			examples: []string{"dedupvol access grant cert:vm01 'vm01*'", "dedupvol access grant user:backup '*' --read-only"},
			flags:    []cli.Flag{switchFlag("read-only", "let the client only read")},
			run:      grantAccess,
		}, {
			name: "revoke", args: "CLIENT [GLOB]", summary: "Remove one of a client's rules, or all of them",
			about: "GLOB is the rule's own, as `dedupvol access list` shows it. Connections that are left with no rule are ended, " +
				"and those left with a read-only one have their writes refused. The pool stays restricted when its last rule goes.",
			examples: []string{"dedupvol access revoke cert:vm01"},
			run:      revokeAccess,
		}, {
			name: "list", summary: "List the rules",
			examples: []string{"dedupvol access list"},
			run:      func(in *invocation) error { return perform(in, control.ListRules, control.None{}, printRules) },
		}, {
			name: "open", summary: "Let every client use every volume again",
			about:    "It is refused until all rules are revoked.",
			examples: []string{"dedupvol access open"},
			run:      func(in *invocation) error { return perform(in, control.OpenAccess, control.None{}, printRules) },
		}},
	}
}

func grantAccess(in *invocation) error {
	rule := pool.Rule{Client: pool.Client(in.args[0]), Glob: in.args[1], ReadOnly: in.flags.Bool("read-only")}
	if err := pool.CheckRuleGlob(rule.Glob); err != nil {
		return usagef("%v", err)
	}
	if err := confirmFirstRule(in, rule); err != nil {
		return err
	}
	granted, err := call(in, control.Grant, rule)
	if err != nil {
		return err
	}
	noteIfUnmatched(in, rule.Glob)
	return emit(in, granted, func(w io.Writer, r pool.Rule) {
		fmt.Fprintf(w, "granted %s to %s, %s\n", r.Glob, r.Client, accessText(r.ReadOnly))
	})
}

// noteIfUnmatched points out a glob that may be mistyped. It is no error, since the volumes may come later.
func noteIfUnmatched(in *invocation, glob string) {
	exports, err := call(in, control.ListNames, control.None{})
	if err != nil {
		return
	}
	for _, name := range exports {
		if control.Glob(glob).Matches(control.ParseExport(name).Volume) {
			return
		}
	}
	in.notef("no volume matches %q yet", glob)
}

// confirmFirstRule asks before a pool's first rule cuts off clients that are connected, and in a script says so.
func confirmFirstRule(in *invocation, rule pool.Rule) error {
	rules, err := call(in, control.ListRules, control.None{})
	if err != nil || rules.Restricted {
		return err
	}
	clients, err := call(in, control.ListClients, control.None{})
	policy := pool.Policy{Restricted: true, Rules: []pool.Rule{rule}}
	clients = slices.DeleteFunc(clients, func(c control.ClientInfo) bool {
		return c.Exempt || policy.Right(c.Names, control.ParseExport(c.Export).Volume) != pool.MayNothing
	})
	if err != nil || len(clients) == 0 {
		return err
	}
	in.notef("the pool's first rule disconnects %s that it does not cover, such as that of %s", count(len(clients), "client"), clients[0].Export)
	return in.confirm("Go on?")
}

func revokeAccess(in *invocation) error {
	request := control.Revocation{Client: pool.Client(in.args[0])}
	if len(in.args) > 1 {
		request.Glob = in.args[1]
	}
	removed, err := call(in, control.Revoke, request)
	if err != nil {
		return err
	}
	if left, err := call(in, control.ListRules, control.None{}); err == nil && len(left.Rules) == 0 {
		in.notef("the pool is %s", accessSummary(left.Restricted, 0))
	}
	return emit(in, removed, func(w io.Writer, rules []pool.Rule) {
		for _, r := range rules {
			fmt.Fprintf(w, "revoked %s from %s\n", r.Glob, r.Client)
		}
	})
}

func printRules(w io.Writer, r control.Rules) {
	if len(r.Rules) == 0 {
		fmt.Fprintln(w, "the pool is", accessSummary(r.Restricted, 0))
		return
	}
	row(w, "CLIENT", "VOLUMES", "ACCESS")
	for _, rule := range r.Rules {
		row(w, string(rule.Client), rule.Glob, accessText(rule.ReadOnly))
	}
}

func accessSummary(restricted bool, rules int) string {
	switch {
	case !restricted:
		return "open to every client that can connect"
	case rules == 0:
		return "closed to all but root and its owner: it has no rule; `dedupvol access open` opens it to every client"
	}
	return "restricted by " + count(rules, "rule")
}

func accessText(readOnly bool) string {
	if readOnly {
		return "read-only"
	}
	return "writable"
}
