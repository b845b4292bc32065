package fluidraft

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// tlsStream is the layer that docs/replication.md shows.
type tlsStream struct {
	net.Listener
	conf *tls.Config
}

func (s tlsStream) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	return tls.DialWithDialer(&net.Dialer{Timeout: timeout}, "tcp", string(addr), s.conf)
}

func loopbackTLS(t *testing.T) *tls.Config {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(cert)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		RootCAs:      pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}
}

func TestReplicationOverTheUsersTLS(t *testing.T) {
	conf, ctx := loopbackTLS(t), patient(t)
	var nodes []*Node
	for _, id := range []string{"a", "b"} {
		listener, err := tls.Listen("tcp", anyPort, conf)
		must(t, err)
		cfg := testConfig(id, "", id == "a")
		cfg.Stream = tlsStream{listener, conf}
		n, err := Open(t.TempDir(), cfg)
		must(t, err)
		defer n.Close()
		nodes = append(nodes, n)
	}
	must(t, onLeader(ctx, nodes, func(n *Node) error {
		return errors.Join(n.Add(ctx, nodes[1].Self()), n.Put(ctx, []byte("k"), []byte("k")))
	}))
	wantEverywhere(t, nodes, []string{"k"})
}
