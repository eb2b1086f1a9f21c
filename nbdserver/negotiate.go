package nbdserver

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"

	"dedupvol/internal/nbd"
	"dedupvol/internal/store/awake"
)

const (
	maxOptionBytes = 64 << 10
	// maxOptionSkipBytes is the longest refused option that is read and discarded. A longer one closes the connection.
	maxOptionSkipBytes = 1 << 20
	// replyBatchBytes is how much of a long list of replies is sent in one write.
	replyBatchBytes = 32 << 10
)

// errDeclined ends a negotiation in which nobody misbehaved.
var errDeclined = errors.New("no export was chosen")

// negotiation is the fixed newstyle handshake. It reads no byte ahead, so no
// plaintext can be carried into TLS.
type negotiation struct {
	*connection
	tlsConfig   *tls.Config
	secure      bool
	clientFlags uint32
	option      nbd.Option       // the one being answered
	contextsFor string           // the export for which contexts were selected
	pinned      string           // the identity of the dirty bitmaps among them
	unsent      []byte           // replies to the option that wait for its last
	timeout     *awake.Stopwatch // drops a client that makes no progress
}

// refusal is an error that answers an option, after which negotiation goes on.
type refusal struct {
	reply   nbd.OptionReply
	message string
}

func (r refusal) Error() string { return r.message }

// negotiate returns nil once the client has chosen an export.
func negotiate(c *connection, tlsConfig *tls.Config) error {
	n := negotiation{connection: c, tlsConfig: tlsConfig}
	startTimeout := func() *awake.Stopwatch {
		return awake.AfterFunc(c.server.options.HandshakeTimeout, func() { c.drop(errHandshakeTimeout) })
	}
	n.timeout = startTimeout()
	defer func() { n.timeout.Stop() }()
	if err := n.greet(); err != nil {
		return err
	}
	for !c.negotiated.Load() {
		err := n.next()
		var refused refusal
		if errors.As(err, &refused) {
			err = n.refuse(refused)
		}
		if err != nil {
			return err
		}
		if !n.awaitsTLS() {
			n.timeout.Stop()
			n.timeout = startTimeout()
		}
	}
	if c.disk.name != n.contextsFor {
		c.contexts = nil
	}
	return nil
}

// awaitsTLS reports whether the client has yet to set up the TLS that its listener
// demands. Until then it may be anyone, and nothing that it sends earns it more time.
func (n *negotiation) awaitsTLS() bool { return n.tlsConfig != nil && !n.secure }

func (n *negotiation) greet() error {
	const offered = nbd.HandshakeFixedNewstyle | nbd.HandshakeNoZeroes
	greeting := wire.AppendUint64(wire.AppendUint64(nil, nbd.MagicGreeting), nbd.MagicOption)
	if err := n.sender.send(wire.AppendUint16(greeting, offered)); err != nil {
		return err
	}
	var flags [4]byte
	if _, err := io.ReadFull(n.stream, flags[:]); err != nil {
		return err
	}
	if n.clientFlags = wire.Uint32(flags[:]); n.clientFlags&^offered != 0 {
		return fmt.Errorf("%w: unknown handshake flags %#x", errProtocol, n.clientFlags)
	}
	return nil
}

// next reads and answers one option:
//
//	u64 magic | u32 option | u32 length | data
func (n *negotiation) next() error {
	var header [16]byte
	if _, err := io.ReadFull(n.stream, header[:]); err != nil {
		return err
	}
	if wire.Uint64(header[:]) != nbd.MagicOption {
		return fmt.Errorf("%w: an option has the wrong magic number", errProtocol)
	}
	n.option = nbd.Option(wire.Uint32(header[8:]))
	if n.option == nbd.OptionSetMetaContext {
		n.contexts = nil // even if it fails
	}
	length := int64(wire.Uint32(header[12:]))
	tooBig := refusal{nbd.ReplyTooBig, fmt.Sprintf("an option holds at most %d bytes", maxOptionBytes)}
	if length > maxOptionSkipBytes {
		_ = n.refuse(tooBig) // a courtesy
		return fmt.Errorf("%w: an option claims %d bytes", errProtocol, length)
	}
	// Memory follows the bytes that arrive, not the length that is claimed.
	data, err := io.ReadAll(io.LimitReader(n.stream, min(length, maxOptionBytes)))
	if err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, n.stream, length-int64(len(data))); err != nil {
		return err
	}
	if !n.awaitsTLS() {
		n.timeout.Stop() // the time that the answer takes is not the client's
	}
	handle := n.handler()
	switch {
	case n.option == nbd.OptionAbort:
		n.ending.Store(true)
		_ = n.reply(nbd.ReplyAck, nil) // the client need not wait for it
		return errDeclined
	case n.awaitsTLS() && n.option != nbd.OptionStartTLS:
		return refusal{nbd.ReplyTLSRequired, "this address requires TLS: use an nbds:// URI or tls-creds"}
	case handle == nil:
		return refusal{nbd.ReplyUnsupported, "unknown option"}
	case length > maxOptionBytes:
		return tooBig
	}
	return handle(&optionData{rest: data})
}

func (n *negotiation) handler() func(*optionData) error {
	switch n.option {
	case nbd.OptionExportName:
		return n.exportName
	case nbd.OptionList:
		return n.list
	case nbd.OptionStartTLS:
		return n.startTLS
	case nbd.OptionInfo, nbd.OptionGo:
		return n.info
	case nbd.OptionStructuredReply:
		return n.structuredReply
	case nbd.OptionListMetaContext, nbd.OptionSetMetaContext:
		return n.metaContext
	default:
		return nil
	}
}

// reply sends
//
//	u64 magic | u32 option | u32 type | u32 length | data
func (n *negotiation) reply(kind nbd.OptionReply, data []byte) error {
	b := wire.AppendUint64(n.unsent, nbd.MagicOptionReply)
	b = wire.AppendUint32(b, uint32(n.option))
	b = wire.AppendUint32(b, uint32(kind))
	b = wire.AppendUint32(b, uint32(len(data)))
	n.unsent = append(b, data...)
	if moreFollow := kind == nbd.ReplyServer || kind == nbd.ReplyInfo || kind == nbd.ReplyMetaContext; moreFollow && len(n.unsent) < replyBatchBytes {
		return nil
	}
	b, n.unsent = n.unsent, nil
	return n.sender.send(b)
}

func (n *negotiation) refuse(r refusal) error {
	if n.option == nbd.OptionExportName {
		return errDeclined // this option has no way to say no
	}
	return n.reply(r.reply, []byte(clipString(r.message)))
}

func (n *negotiation) startTLS(data *optionData) error {
	switch err := data.finish(); {
	case err != nil:
		return err
	case n.tlsConfig == nil:
		return refusal{nbd.ReplyPolicy, "this address does not offer TLS"}
	case n.secure:
		return refusal{nbd.ReplyInvalid, "TLS is already on"}
	case n.clientFlags&nbd.HandshakeFixedNewstyle == 0:
		return refusal{nbd.ReplyInvalid, "TLS needs fixed newstyle negotiation"}
	}
	if err := n.reply(nbd.ReplyAck, nil); err != nil {
		return err
	}
	// Every other option was refused so far, so there is no state to forget.
	secure, certificate, err := handshakeTLS(n.socket, n.tlsConfig)
	if err != nil {
		return fmt.Errorf("%w: %w", errTLSHandshake, err)
	}
	n.stream, n.certificate, n.secure = secure, certificate, true
	return nil
}

func (n *negotiation) structuredReply(data *optionData) error {
	if err := data.finish(); err != nil {
		return err
	}
	n.structured = true
	return n.reply(nbd.ReplyAck, nil)
}
