package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"net"
	"os"
	"os/user"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// History returns the last thousand commands that changed the pool, oldest first.
const History Op[None, []pool.Command] = "pool history"

// maxLoggedBytes bounds one argument in the server's log. A prune may name a million snapshots.
const maxLoggedBytes = 4096

// errPartlyDone is the kind of a failure that came after the command had changed the pool.
var errPartlyDone = errors.New("partly done")

// audit writes a command to the server's log and, if it has changed the pool, to the pool's
// history. That leaves out a command that was refused, so a refusal writes nothing.
func (s *Service) audit(c *call, q query, err error) {
	entry := pool.Command{User: callerOf(c.conn), Command: q.op}
	attributes := []slog.Attr{slog.String("command", entry.Command)}
	var words []string
	for _, argument := range argumentsOf(q.request) {
		if text := argument.Value.String(); len(text) > maxLoggedBytes {
			argument.Value = slog.StringValue(strings.ToValidUTF8(text[:maxLoggedBytes], "") + "...")
		}
		attributes = append(attributes, argument)
		if argument.Key != "seen" && argument.Key != "id" { // these only guard against races
			words = append(words, argument.String())
		}
	}
	entry.Arguments = strings.Join(words, " ")
	attributes = append(attributes, slog.String("user", entry.User))
	message := "command done"
	if err != nil {
		entry.Error = err.Error()
		message, attributes = "command failed", append(attributes, slog.Any("error", err))
	}
	s.host.Logger.LogAttrs(context.Background(), slog.LevelInfo, message, attributes...)

	began := err == nil || c.hasProgressed() || errors.Is(err, context.Canceled) || errors.Is(err, errPartlyDone)
	if !began || q.onlyReads() {
		return
	}
	if err := s.pool.RecordCommand(entry); err != nil {
		s.host.Logger.Warn("a command is missing from the pool's history", "command", entry.Command, "error", err)
	}
}

// summarized is a request whose JSON is too long-winded for people to read.
type summarized interface{ summary() []slog.Attr }

// argumentsOf returns a request's summary, or else its fields that are set, by their JSON keys.
func argumentsOf(request document) (arguments []slog.Attr) {
	if s, ok := request.(summarized); ok {
		return s.summary()
	}
	fieldsOf := func(q document) (fields map[string]json.RawMessage) {
		encoded, _ := json.Marshal(q)        // it has come as JSON
		_ = json.Unmarshal(encoded, &fields) // a request that is no object has no fields
		return fields
	}
	fields, unset := fieldsOf(request), fieldsOf(reflect.Zero(reflect.TypeOf(request)).Interface())
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		if value := string(fields[key]); value != string(unset[key]) {
			_ = json.Unmarshal(fields[key], &value) // unquotes a string, and leaves the rest
			arguments = append(arguments, slog.String(key, value))
		}
	}
	return arguments
}

// callerOf names the user at the other end of a control connection, as the kernel knows
// them. After sudo or su it adds who logged in.
func callerOf(conn net.Conn) string {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
		return "unknown"
	}
	peer, err := pooldir.PeerOf(socket)
	if err != nil {
		return "unknown"
	}
	caller := userName(peer.Uid)
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/loginuid", peer.Pid)) // absent without the kernel's auditing
	const noLogin = math.MaxUint32
	if login, err := strconv.ParseUint(string(text), 10, 32); err == nil && login != noLogin && uint32(login) != peer.Uid {
		caller += " (logged in as " + userName(uint32(login)) + ")"
	}
	return caller
}

func userName(uid uint32) string {
	number := strconv.FormatUint(uint64(uid), 10)
	if account, err := user.LookupId(number); err == nil {
		return account.Username
	}
	return number
}
