package patroni

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const maxLiveSettings = 1 << 20

// readLive asks Patroni, since bootstrap.dcs only ever seeded the cluster. A
// Patroni that is stopped has left its last settings in the data directory.
func (im *importer) readLive(ctx context.Context) error {
	content, askErr := im.ask(ctx, "/config")
	if askErr != nil {
		path := filepath.Join(im.dataDir, "patroni.dynamic.json")
		var err error
		if content, err = os.ReadFile(path); err != nil {
			return fmt.Errorf("Patroni does not tell its live settings (%w), and there is no %s: start Patroni, and import again", askErr, path) //nolint:staticcheck // a name
		}
		im.note("live settings", "are from %s, since Patroni does not answer", path)
	}
	decoder := json.NewDecoder(bytes.NewReader(content))
	decoder.UseNumber()
	if err := decoder.Decode(&im.live); err != nil || im.live == nil {
		return errors.New("the live settings of Patroni are no JSON object")
	}
	im.members = []string{text(im.local["name"])}
	if askErr == nil {
		var cluster struct{ Members []struct{ Name string } }
		content, _ = im.ask(ctx, "/cluster")
		_ = json.Unmarshal(content, &cluster) // without the names, status warns of their slots later
		for _, member := range cluster.Members {
			im.members = append(im.members, member.Name)
		}
	}
	return nil
}

func (im *importer) ask(ctx context.Context, route string) ([]byte, error) {
	api, ctl := im.local.table("restapi"), im.local.table("ctl")
	address, scheme := cmp.Or(text(api["connect_address"]), text(api["listen"])), "http"
	if address == "" {
		return nil, errors.New("restapi.listen is missing")
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if own := text(api["certfile"]); own != "" {
		scheme = "https"
		if secure.RootCAs, _ = x509.SystemCertPool(); secure.RootCAs == nil {
			secure.RootCAs = x509.NewCertPool()
		}
		for _, path := range []string{own, text(api["cafile"]), text(ctl["cacert"])} {
			pem, _ := os.ReadFile(path) // the handshake says if none of them does
			secure.RootCAs.AppendCertsFromPEM(pem)
		}
		client := cmp.Or(text(ctl["certfile"]), own)
		if pair, err := tls.LoadX509KeyPair(client, cmp.Or(text(ctl["keyfile"]), text(api["keyfile"]), client)); err == nil {
			secure.Certificates = []tls.Certificate{pair}
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://"+address+route, nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{
		Timeout: 10 * time.Second, Transport: &http.Transport{TLSClientConfig: secure, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(io.LimitReader(response.Body, maxLiveSettings))
	switch {
	case response.StatusCode != http.StatusOK:
		err = fmt.Errorf("GET %s gives %s", route, response.Status)
	case bytes.Contains(content, []byte(`"fork_retention"`)):
		err = errors.New("it is pgha that answers there")
	}
	return content, err
}
