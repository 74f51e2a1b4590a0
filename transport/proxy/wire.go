package proxy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// maxPacket is PostgreSQL's own limit on a client's first packet, with its length.
	maxPacket = 10_004
	// maxGreeting is how much of a server's answer is read before the client gets it.
	maxGreeting = 16 << 10

	cancelCode = 80877102
	sslCode    = 80877103
	gssCode    = 80877104
	// tlsHandshake is the first byte of TLS, and of no packet that is short enough.
	tlsHandshake = 0x16

	cannotConnectNow   = "57P03"
	adminShutdown      = "57P01"
	crashShutdown      = "57P02"
	tooManyConnections = "53300"
)

var errNotPostgres = errors.New("it does not speak PostgreSQL's protocol")

type kind int

const (
	startup   kind = iota
	cancel         // of any length: PostgreSQL 18 has longer keys
	negotiate      // asks for TLS or GSS encryption
	directTLS      // data is only the start of it
)

// packet is what a client sends before it has a session.
type packet struct {
	kind kind
	data []byte
}

// readPacket takes no byte beyond the packet: the rest is for the server to judge.
func readPacket(r io.Reader) (packet, error) {
	data := make([]byte, 8)
	if _, err := io.ReadFull(r, data); err != nil {
		return packet{}, err
	}
	if data[0] == tlsHandshake {
		return packet{directTLS, data}, nil
	}
	length := binary.BigEndian.Uint32(data)
	if length < 8 || length > maxPacket {
		return packet{}, errNotPostgres
	}
	data = append(data, make([]byte, length-8)...)
	if _, err := io.ReadFull(r, data[8:]); err != nil {
		return packet{}, err
	}
	switch binary.BigEndian.Uint32(data[4:]) {
	case cancelCode:
		return packet{cancel, data}, nil
	case sslCode, gssCode:
		return packet{negotiate, data}, nil
	}
	return packet{startup, data}, nil
}

// greeting is a server's answer to a startup packet, up to where the client has to speak.
type greeting struct {
	data []byte
	// away is the error of a server that is starting or stopping.
	away string
	// role is the value of in_hot_standby, which only a server that asks for no password gets to tell.
	role string
}

// readGreeting stops at whatever it does not know, and leaves that to the client.
func readGreeting(r io.Reader) (g greeting, err error) {
	for {
		header := make([]byte, 5)
		if _, err := io.ReadFull(r, header); err != nil {
			return g, err
		}
		g.data = append(g.data, header...)
		length := int64(binary.BigEndian.Uint32(header[1:])) - 4
		if length < 0 || length > int64(maxGreeting-len(g.data)) {
			return g, nil // such as the plain text of a server that cannot fork
		}
		body := make([]byte, length)
		if _, err := io.ReadFull(r, body); err != nil {
			return g, err
		}
		g.data = append(g.data, body...)
		switch header[0] {
		case 'R':
			if !bytes.Equal(body, []byte{0, 0, 0, 0}) {
				return g, nil
			}
		case 'S':
			if value, ok := bytes.CutPrefix(body, []byte("in_hot_standby\x00")); ok {
				g.role = string(bytes.TrimSuffix(value, []byte{0}))
			}
		case 'E', 'N': // an immediate shutdown says its last words as a warning
			var e pgproto3.ErrorResponse
			if e.Decode(body) == nil && slices.Contains([]string{cannotConnectNow, adminShutdown, crashShutdown}, e.Code) {
				g.away = e.Message
			}
			if header[0] == 'E' || g.away != "" {
				return g, nil
			}
		case 'K', 'v':
		default:
			return g, nil
		}
	}
}

func errorResponse(code, message string) []byte {
	data, _ := (&pgproto3.ErrorResponse{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: code, Message: message}).Encode(nil)
	return data
}

// ping asks what pg_isready does: a server says that it is away before it looks at the user.
var ping, _ = (&pgproto3.StartupMessage{
	ProtocolVersion: pgproto3.ProtocolVersionNumber, Parameters: map[string]string{"user": "pgha_proxy_ping"},
}).Encode(nil)
