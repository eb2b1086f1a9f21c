package pool

import (
	"dedupvol/internal/engine/access"
	"dedupvol/internal/engine/audit"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/stores"
)

// The types of access rules, limits and the history of commands.
type (
	Policy  = access.Policy
	Rule    = access.Rule
	Client  = access.Client
	Right   = access.Right
	Limits  = catalog.Limits
	Serving = catalog.Serving
	Command = audit.Entry
)

// What a client may do with a volume. Each includes those before it.
const (
	MayNothing = access.None
	MayRead    = access.Read
	MayWrite   = access.Write
)

// CertificateClient returns the client that shows a verified certificate with a name.
func CertificateClient(name string) Client { return access.Certificate(name) }

// UserClient returns the client that a Unix user is, by name or by number.
func UserClient(name string) Client { return access.User(name) }

// CheckRuleGlob says why a text cannot be a rule's glob.
func CheckRuleGlob(glob string) error { return access.CheckGlob(glob) }

// Policy returns the access rules. Enforcing them is up to whoever knows the clients. It never waits.
func (p *Pool) Policy() Policy { return p.stores.Settings().Access }

// Grant adds a rule, or replaces the one with the same client and glob. From then on the pool is restricted.
func (p *Pool) Grant(rule Rule) error {
	return p.core.TryChangeSettings(func(s *stores.Settings) error { return s.Access.Grant(rule) })
}

// Revoke removes a client's rule for a glob or, if that is "", all its rules. The pool stays restricted.
func (p *Pool) Revoke(client Client, glob string) (removed []Rule, err error) {
	err = p.core.TryChangeSettings(func(s *stores.Settings) (err error) {
		removed, err = s.Access.Revoke(client, glob)
		return err
	})
	return removed, err
}

// OpenAccess lets every client use every volume again. It is refused while there are rules.
func (p *Pool) OpenAccess() error {
	return p.core.TryChangeSettings(func(s *stores.Settings) error { return s.Access.Open() })
}

// SetServing lets change edit whether a volume is read-only, its quota and its limits. Open disks
// refuse writes at once. Enforcing the limits is up to whoever serves the clients.
func (p *Pool) SetServing(volume string, change func(*Serving)) error {
	return p.core.SetServing(volume, change)
}

// RecordCommand adds to the history, and gives the entry its number and time.
func (p *Pool) RecordCommand(c Command) error { return p.core.RecordCommand(c) }

// History returns the last thousand commands that were recorded, oldest first.
func (p *Pool) History() []Command { return p.stores.Commands.Entries() }
