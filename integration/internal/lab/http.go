package lab

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// APIPort is that of pgha's HTTP API, and of Patroni's.
const APIPort = 8008

var httpClient = &http.Client{Timeout: commandPatience, Transport: &http.Transport{DisableKeepAlives: true}}

// A Reply is the answer to an HTTP request. Its Code is 0 if there was none, and Body then says why.
type Reply struct {
	Code   int
	Header http.Header
	Body   string

	n       *Node
	request string
}

// HTTP makes a request of the host's API. It sends credentials if they are given, as user:password.
func (n *Node) HTTP(method, path, body, credentials string) Reply {
	r := Reply{n: n, request: method + " " + path + " " + body}
	request, err := http.NewRequest(method, fmt.Sprintf("http://%s:%d%s", n.Addr, APIPort, path), strings.NewReader(body))
	must(n.c.t, err)
	if user, password, ok := strings.Cut(credentials, ":"); ok {
		request.SetBasicAuth(user, password)
	}
	response, err := httpClient.Do(request)
	if err != nil {
		r.Body = err.Error()
		return r
	}
	defer response.Body.Close()
	content, _ := io.ReadAll(response.Body) // One that is cut short fails the checks.
	r.Code, r.Header, r.Body = response.StatusCode, response.Header, string(content)
	return r
}

// WaitHTTP returns the first reply to a GET that has the status and the phrases.
func (n *Node) WaitHTTP(path string, code int, phrases ...string) (r Reply) {
	n.c.t.Helper()
	n.c.Eventually("the API answers as expected", func() error {
		r = n.HTTP(http.MethodGet, path, "", "")
		return r.differs(code, phrases)
	})
	return r
}

// Is requires the status, and the phrases in the body.
func (r Reply) Is(code int, phrases ...string) Reply {
	r.n.c.t.Helper()
	must(r.n.c.t, r.differs(code, phrases))
	return r
}

func (r Reply) differs(code int, phrases []string) error {
	same := r.Code == code
	for _, phrase := range phrases {
		same = same && strings.Contains(r.Body, phrase)
	}
	if same {
		return nil
	}
	return fmt.Errorf("%s: %s: want %d %q, got %d %s", r.n, r.request, code, phrases, r.Code, r.Body)
}

// JSON returns the decoded body.
func (r Reply) JSON() (value any) {
	r.n.c.t.Helper()
	decoder := json.NewDecoder(strings.NewReader(r.Body))
	decoder.UseNumber()
	must(r.n.c.t, decoder.Decode(&value))
	return value
}
