package nbdclient

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"net"

	"dedupvol/internal/nbd"
)

const (
	maxOptionReplyBytes = 64 << 10
	maxMinimumBlock     = 64 << 10
	// maxPayloadBytes caps a request even if the server would take a larger one, so that each
	// can finish within the timeout.
	maxPayloadBytes = 4 << 20
)

// export is what the server said of its export. The size and maxPayload are
// multiples of minBlock.
type export struct {
	size                 int64
	flags                nbd.ExportFlags
	minBlock, maxPayload int64
	structured           bool // replies may come in chunks
	hasStatus            bool // the allocation context is selected
}

func (e export) has(flag nbd.ExportFlags) bool {
	return e.flags&nbd.ExportHasFlags != 0 && e.flags&flag != 0
}

// handshake reads without a buffer, so bytes sent before STARTTLS cannot pass for encrypted ones.
type handshake struct {
	conn   net.Conn
	export export
}

// negotiate takes a new connection to the transmission phase, through TLS
// unless config is nil.
func negotiate(conn net.Conn, name string, config *tls.Config, withStatus bool) (net.Conn, export, error) {
	h := handshake{conn, export{size: -1, minBlock: 1, maxPayload: maxPayloadBytes}}
	flags, err := h.greet()
	if err == nil && config != nil {
		err = h.startTLS(flags, config)
	}
	if err == nil && withStatus && flags&nbd.HandshakeFixedNewstyle != 0 {
		err = h.selectStatus(name)
	}
	if err == nil {
		err = h.choose(flags, name)
	}
	// A last, partial block cannot be reached.
	h.export.size -= h.export.size % h.export.minBlock
	return h.conn, h.export, err
}

func (h *handshake) read(length uint32) ([]byte, error) {
	p := make([]byte, length)
	if _, err := io.ReadFull(h.conn, p); err != nil {
		return nil, fmt.Errorf("the server broke off the handshake: %w", err)
	}
	return p, nil
}

func (h *handshake) greet() (flags uint16, err error) {
	greeting, err := h.read(18)
	if err != nil {
		return 0, err
	}
	if binary.BigEndian.Uint64(greeting) != nbd.MagicGreeting {
		return 0, fmt.Errorf("not an NBD server: it begins with %q", greeting)
	}
	if binary.BigEndian.Uint64(greeting[8:]) != nbd.MagicOption {
		return 0, errors.New("the server speaks oldstyle NBD; start it with the newstyle protocol")
	}
	flags = binary.BigEndian.Uint16(greeting[16:]) & (nbd.HandshakeFixedNewstyle | nbd.HandshakeNoZeroes)
	_, err = h.conn.Write(binary.BigEndian.AppendUint32(nil, uint32(flags)))
	return flags, err
}

func (h *handshake) ask(o nbd.Option, data []byte) error {
	message := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, nbd.MagicOption), uint32(o))
	message = binary.BigEndian.AppendUint32(message, uint32(len(data)))
	_, err := h.conn.Write(append(message, data...))
	return err
}

// appendString appends a string after its length.
func appendString(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
}

func (h *handshake) answer(o nbd.Option) (nbd.OptionReply, []byte, error) {
	header, err := h.read(20)
	if err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(header[16:])
	if binary.BigEndian.Uint64(header) != nbd.MagicOptionReply || nbd.Option(binary.BigEndian.Uint32(header[8:])) != o || length > maxOptionReplyBytes {
		return 0, nil, fmt.Errorf("the server sent a malformed option reply: %x", header)
	}
	data, err := h.read(length)
	return nbd.OptionReply(binary.BigEndian.Uint32(header[12:])), data, err
}

func (h *handshake) startTLS(flags uint16, config *tls.Config) error {
	refused := errors.New("the server does not offer TLS; give it certificates, or use the scheme nbd or nbd+unix")
	if flags&nbd.HandshakeFixedNewstyle == 0 {
		return refused
	}
	if err := h.ask(nbd.OptionStartTLS, nil); err != nil {
		return err
	}
	reply, _, err := h.answer(nbd.OptionStartTLS)
	if err != nil {
		return err
	}
	if reply != nbd.ReplyAck {
		return refused
	}
	secure := tls.Client(h.conn, config)
	h.conn = secure
	return secure.Handshake()
}

func (h *handshake) choose(flags uint16, name string) error {
	if flags&nbd.HandshakeFixedNewstyle == 0 {
		return h.chooseByName(flags, name)
	}
	if err := h.ask(nbd.OptionGo, binary.BigEndian.AppendUint16(append(appendString(nil, name), 0, 1), nbd.InfoBlockSize)); err != nil {
		return err
	}
	for {
		reply, data, err := h.answer(nbd.OptionGo)
		switch {
		case err != nil:
			return err
		case reply == nbd.ReplyInfo:
			if err := h.export.learn(data); err != nil {
				return err
			}
		case reply == nbd.ReplyAck && h.export.size < 0:
			return errors.New("the server did not give the export's size")
		case reply == nbd.ReplyAck:
			return nil
		case reply == nbd.ReplyUnsupported:
			return h.chooseByName(flags, name)
		default:
			return refusal(reply, name, data)
		}
	}
}

// chooseByName is for servers that predate the GO option.
func (h *handshake) chooseByName(flags uint16, name string) error {
	if err := h.ask(nbd.OptionExportName, []byte(name)); err != nil {
		return err
	}
	length := uint32(10)
	if flags&nbd.HandshakeNoZeroes == 0 {
		length += 124
	}
	data, err := h.read(length)
	if err != nil {
		return fmt.Errorf("ask for export %q: %w", name, err)
	}
	return h.export.learnSize(data)
}

func refusal(reply nbd.OptionReply, name string, message []byte) error {
	var reason string
	switch reply {
	case nbd.ReplyUnknown:
		reason = fmt.Sprintf("the server has no export %q; nbdinfo --list shows those it has", name)
	case nbd.ReplyTLSRequired:
		reason = "the server requires TLS; use the scheme nbds or nbds+unix"
	case nbd.ReplyPolicy:
		reason = fmt.Sprintf("the server's policy forbids export %q", name)
	case nbd.ReplyShutdown:
		reason = "the server is shutting down"
	default:
		reason = fmt.Sprintf("the server refused export %q with reply %#x", name, reply)
	}
	if len(message) > 0 {
		return fmt.Errorf("%s (it says %.200q)", reason, message)
	}
	return errors.New(reason)
}

// learn takes in an INFO reply, and ignores types that it does not know.
func (e *export) learn(info []byte) error {
	if len(info) >= 2 {
		switch kind := binary.BigEndian.Uint16(info); {
		case kind == nbd.InfoExport && len(info) == 12:
			return e.learnSize(info[2:])
		case kind == nbd.InfoBlockSize && len(info) == 14:
			return e.learnLimits(binary.BigEndian.Uint32(info[2:]), binary.BigEndian.Uint32(info[10:]))
		case kind != nbd.InfoExport && kind != nbd.InfoBlockSize:
			return nil
		}
	}
	return fmt.Errorf("the server sent malformed export information of %d bytes", len(info))
}

func (e *export) learnSize(data []byte) error {
	size := binary.BigEndian.Uint64(data)
	if size > math.MaxInt64 {
		return fmt.Errorf("the server claims an impossible size of %d bytes", size)
	}
	e.size, e.flags = int64(size), nbd.ExportFlags(binary.BigEndian.Uint16(data[8:]))
	return nil
}

func (e *export) learnLimits(minimum, maximum uint32) error {
	if bits.OnesCount32(minimum) != 1 || minimum > maxMinimumBlock || maximum < minimum {
		return fmt.Errorf("the server claims impossible block sizes: minimum %d, maximum %d", minimum, maximum)
	}
	e.minBlock, e.maxPayload = int64(minimum), int64(min(maximum, maxPayloadBytes)&^(minimum-1))
	return nil
}
