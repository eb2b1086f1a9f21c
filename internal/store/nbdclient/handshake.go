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
)

const (
	greetingMagic    = "NBDMAGIC"
	optionMagic      = "IHAVEOPT"
	optionReplyMagic = 0x0003e889045565a9

	fixedNewstyle = 1 << 0
	noZeroes      = 1 << 1

	infoExport    = 0
	infoBlockSize = 3

	maxOptionReplyBytes = 64 << 10
	maxMinimumBlock     = 64 << 10
	// maxPayloadBytes bounds the work behind one request's time limit, whatever
	// the server would take.
	maxPayloadBytes = 4 << 20
)

type option uint32

const (
	optionExportName option = 1
	optionStartTLS   option = 5
	optionGo         option = 7
)

type optionReply uint32

const (
	replyAck         optionReply = 1
	replyInfo        optionReply = 3
	replyError       optionReply = 1 << 31
	replyUnsupported             = replyError + 1
	replyPolicy                  = replyError + 2
	replyTLSRequired             = replyError + 5
	replyUnknown                 = replyError + 6
	replyShutdown                = replyError + 7
)

type exportFlags uint16

const (
	flagHasFlags    exportFlags = 1 << 0
	flagReadOnly    exportFlags = 1 << 1
	flagFlush       exportFlags = 1 << 2
	flagTrim        exportFlags = 1 << 5
	flagWriteZeroes exportFlags = 1 << 6
	flagMultiConn   exportFlags = 1 << 8
)

// export is what the server said of its export. The size and maxPayload are
// multiples of minBlock.
type export struct {
	size                 int64
	flags                exportFlags
	minBlock, maxPayload int64
}

func (e export) has(flag exportFlags) bool { return e.flags&flagHasFlags != 0 && e.flags&flag != 0 }

// handshake reads without a buffer, so no plain text crosses into TLS.
type handshake struct {
	conn   net.Conn
	export export
}

// negotiate takes a new connection to the transmission phase, through TLS
// unless config is nil.
func negotiate(conn net.Conn, name string, config *tls.Config) (net.Conn, export, error) {
	h := handshake{conn, export{size: -1, minBlock: 1, maxPayload: maxPayloadBytes}}
	flags, err := h.greet()
	if err == nil && config != nil {
		err = h.startTLS(flags, config)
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
	if string(greeting[:8]) != greetingMagic {
		return 0, fmt.Errorf("not an NBD server: it begins with %q", greeting)
	}
	if string(greeting[8:16]) != optionMagic {
		return 0, errors.New("the server speaks oldstyle NBD; start it with the newstyle protocol")
	}
	flags = binary.BigEndian.Uint16(greeting[16:]) & (fixedNewstyle | noZeroes)
	_, err = h.conn.Write(binary.BigEndian.AppendUint32(nil, uint32(flags)))
	return flags, err
}

func (h *handshake) ask(o option, data []byte) error {
	message := binary.BigEndian.AppendUint32([]byte(optionMagic), uint32(o))
	message = binary.BigEndian.AppendUint32(message, uint32(len(data)))
	_, err := h.conn.Write(append(message, data...))
	return err
}

func (h *handshake) answer(o option) (optionReply, []byte, error) {
	header, err := h.read(20)
	if err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(header[16:])
	if binary.BigEndian.Uint64(header) != optionReplyMagic || option(binary.BigEndian.Uint32(header[8:])) != o || length > maxOptionReplyBytes {
		return 0, nil, fmt.Errorf("the server sent a malformed option reply: %x", header)
	}
	data, err := h.read(length)
	return optionReply(binary.BigEndian.Uint32(header[12:])), data, err
}

func (h *handshake) startTLS(flags uint16, config *tls.Config) error {
	refused := errors.New("the server does not offer TLS; give it certificates, or use the scheme nbd or nbd+unix")
	if flags&fixedNewstyle == 0 {
		return refused
	}
	if err := h.ask(optionStartTLS, nil); err != nil {
		return err
	}
	reply, _, err := h.answer(optionStartTLS)
	if err != nil {
		return err
	}
	if reply != replyAck {
		return refused
	}
	secure := tls.Client(h.conn, config)
	h.conn = secure
	return secure.Handshake()
}

func (h *handshake) choose(flags uint16, name string) error {
	if flags&fixedNewstyle == 0 {
		return h.chooseByName(flags, name)
	}
	data := append(binary.BigEndian.AppendUint32(nil, uint32(len(name))), name...)
	if err := h.ask(optionGo, append(data, 0, 1, 0, infoBlockSize)); err != nil {
		return err
	}
	for {
		reply, data, err := h.answer(optionGo)
		switch {
		case err != nil:
			return err
		case reply == replyInfo:
			if err := h.export.learn(data); err != nil {
				return err
			}
		case reply == replyAck && h.export.size < 0:
			return errors.New("the server did not give the export's size")
		case reply == replyAck:
			return nil
		case reply == replyUnsupported:
			return h.chooseByName(flags, name)
		default:
			return refusal(reply, name, data)
		}
	}
}

// chooseByName is for servers that predate the GO option.
func (h *handshake) chooseByName(flags uint16, name string) error {
	if err := h.ask(optionExportName, []byte(name)); err != nil {
		return err
	}
	length := uint32(10)
	if flags&noZeroes == 0 {
		length += 124
	}
	data, err := h.read(length)
	if err != nil {
		return fmt.Errorf("ask for export %q: %w", name, err)
	}
	return h.export.learnSize(data)
}

func refusal(reply optionReply, name string, message []byte) error {
	var reason string
	switch reply {
	case replyUnknown:
		reason = fmt.Sprintf("the server has no export %q; nbdinfo --list shows those it has", name)
	case replyTLSRequired:
		reason = "the server requires TLS; use the scheme nbds or nbds+unix"
	case replyPolicy:
		reason = fmt.Sprintf("the server's policy forbids export %q", name)
	case replyShutdown:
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
		case kind == infoExport && len(info) == 12:
			return e.learnSize(info[2:])
		case kind == infoBlockSize && len(info) == 14:
			return e.learnLimits(binary.BigEndian.Uint32(info[2:]), binary.BigEndian.Uint32(info[10:]))
		case kind != infoExport && kind != infoBlockSize:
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
	e.size, e.flags = int64(size), exportFlags(binary.BigEndian.Uint16(data[8:]))
	return nil
}

func (e *export) learnLimits(minimum, maximum uint32) error {
	if bits.OnesCount32(minimum) != 1 || minimum > maxMinimumBlock || maximum < minimum {
		return fmt.Errorf("the server claims impossible block sizes: minimum %d, maximum %d", minimum, maximum)
	}
	e.minBlock, e.maxPayload = int64(minimum), int64(min(maximum, maxPayloadBytes)&^(minimum-1))
	return nil
}
