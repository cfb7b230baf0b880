package frameworks_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"
	"github.com/gin-gonic/gin"
	adapter "github.com/gwatts/gin-adapter"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

var errRejected = errors.New("not an image")

// after returns a job that reads the whole body, and then does what then says.
func after(then func(context.Context) (string, error)) job {
	return func(ctx context.Context, body io.Reader) (string, error) {
		if _, err := io.Copy(io.Discard, body); err != nil {
			return "", err
		}
		return then(ctx)
	}
}

func answering(answer string, err error) job {
	return after(func(context.Context) (string, error) { return answer, err })
}

// hangUp leaves once the whole body has arrived, and the handler then ends with err.
func (s *site) hangUp(err error) {
	ctx, leave := context.WithCancel(s.Context())
	defer leave()
	over := make(chan struct{})
	defer close(over)
	s.start(after(func(ctx context.Context) (string, error) {
		leave()
		<-ctx.Done()
		if s.dropsLateAnswers {
			<-over // or the answer races with the end of the request
		}
		return "", err
	}))
	s.upload(ctx, sized(100), "")
}

var scenarios = map[string]func(*site){
	"success": func(s *site) {
		s.start(answering("stored", nil))
		assert.Equal(s, http.StatusOK, s.upload(s.Context(), sized(100), ""))
		s.settled(1, 100)
	},
	"silent success": func(s *site) {
		s.start(answering("", nil))
		assert.Equal(s, http.StatusOK, s.upload(s.Context(), sized(100), ""))
		s.settled(1, 100)
	},
	"rejection": func(s *site) {
		s.start(answering("", errRejected))
		assert.Equal(s, http.StatusUnsupportedMediaType, s.upload(s.Context(), sized(100), ""))
		s.settled(0, 0)
	},
	"rejection before the body": func(s *site) {
		s.start(func(context.Context, io.Reader) (string, error) { return "", errRejected })
		assert.Equal(s, http.StatusUnsupportedMediaType, s.upload(s.Context(), sized(100), "key"))
		s.settled(0, 0)
	},
	"panic": func(s *site) {
		s.start(after(func(context.Context) (string, error) { panic("a bug") }))
		assert.Contains(s, []int{0, http.StatusInternalServerError}, s.upload(s.Context(), sized(100), ""))
		s.settled(0, 0)
	},
	"hang-up halfway": func(s *site) {
		ctx, leave := context.WithCancel(s.Context())
		defer leave()
		s.start(func(ctx context.Context, body io.Reader) (string, error) {
			_, _ = io.CopyN(io.Discard, body, 100)
			leave()
			return answering("stored", nil)(ctx, body)
		})
		s.upload(ctx, io.MultiReader(sized(100), stalledReader{ctx}), "")
		s.settled(0, 0)
	},
	"hang-up after the body": func(s *site) {
		s.hangUp(nil)
		s.settled(1, 100)
	},
	"hang-up and rejection": func(s *site) {
		s.hangUp(errRejected)
		if s.dropsLateAnswers {
			s.settled(1, 100)
		} else {
			s.settled(0, 0)
		}
	},
	"refusal": func(s *site) {
		s.start(answering("stored", nil))
		s.spend(limit)
		assert.Equal(s, http.StatusTooManyRequests, s.upload(s.Context(), sized(100), ""))
		s.spend(-limit)
		s.settled(0, 0)
	},
	"refusal in the body": func(s *site) {
		s.start(answering("stored", nil))
		s.spend(limit / 2)
		want := http.StatusTooManyRequests
		if s.answersUnseen {
			want = http.StatusUnsupportedMediaType
		}
		assert.Equal(s, want, s.upload(s.Context(), inPieces(limit*3/4), ""))
		s.spend(-limit / 2)
		s.settled(0, 0)
	},
	"a rejection leaves its key unused": func(s *site) {
		var tries atomic.Int64
		s.start(after(func(context.Context) (string, error) {
			if tries.Add(1) == 1 {
				return "", errRejected
			}
			return "", nil
		}))
		for _, want := range []int{http.StatusUnsupportedMediaType, http.StatusOK, http.StatusOK} {
			assert.Equal(s, want, s.upload(s.Context(), sized(100), "key"))
		}
		s.settled(1, 100)
	},
	"a second copy under one key": func(s *site) {
		var copies atomic.Int64
		s.start(after(func(context.Context) (string, error) { return fmt.Sprint(min(copies.Add(1), 2)), nil }))
		for range 3 {
			assert.Equal(s, http.StatusOK, s.upload(s.Context(), sized(100), "key"))
		}
		if s.answersUnseen {
			s.settled(1, 100)
		} else {
			s.settled(2, 200)
		}
	},
}

func TestEveryFrameworkCountsTheSame(t *testing.T) {
	frameworks := maps.Clone(httpFrameworks)
	maps.Copy(frameworks, rpcFrameworks)
	for name, f := range frameworks {
		for scenario, test := range scenarios {
			for _, users := range [][]string{{"ada"}, {"team", "ada"}} {
				t.Run(fmt.Sprint(name, "/", scenario, "/", strings.Join(users, "+")), func(t *testing.T) {
					test(newSite(t, f, users...))
				})
			}
		}
	}
}

func TestARefusalReachesAClientThatSendsEverythingFirst(t *testing.T) {
	for name, f := range httpFrameworks {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, f, "team", "ada")
			s.start(answering("stored", nil))
			conn, err := net.Dial("tcp", s.server.Listener.Addr().String())
			require.NoError(t, err)
			defer conn.Close()
			req := must(http.NewRequest(http.MethodPost, s.server.URL+"/files", sized(20*limit)))
			require.NoError(t, req.Write(conn))
			resp, err := http.ReadResponse(bufio.NewReader(conn), req)
			require.NoError(t, err)
			defer resp.Body.Close()
			assert.Equal(t, http.StatusRequestEntityTooLarge, resp.StatusCode)
		})
	}
}

func TestARejectionComesBeforeABodyThatWaits(t *testing.T) {
	for name, f := range httpFrameworks {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, f, "ada")
			s.start(func(context.Context, io.Reader) (string, error) { return "", errRejected })
			conn, err := net.Dial("tcp", s.server.Listener.Addr().String())
			require.NoError(t, err)
			defer conn.Close()
			fmt.Fprint(conn, "POST /files HTTP/1.1\r\nHost: files\r\nContent-Length: 100\r\nExpect: 100-continue\r\nIdempotency-Key: k\r\n\r\n")
			line, err := bufio.NewReader(conn).ReadString('\n')
			require.NoError(t, err)
			assert.Contains(t, line, "415")
		})
	}
}

func TestAGinHandlerCanChangeItsStatus(t *testing.T) {
	changeStatus := func(c *gin.Context, err error) {
		c.Status(http.StatusCreated)
		answerAtOnce(c, err)
	}
	for _, adapt := range []func(middleware) gin.HandlerFunc{adapter.Wrap, keepWriter} {
		for _, outer := range [][]gin.HandlerFunc{nil, {wrapWriter}} {
			scenarios["rejection"](newSite(t, framework{serve: serveGin(adapt, changeStatus, outer...), send: post}, "ada"))
		}
	}
}

func TestGinCanStillStreamAndHijack(t *testing.T) {
	for name, handler := range map[string]gin.HandlerFunc{
		"stream": func(c *gin.Context) {
			c.Stream(func(w io.Writer) bool {
				fmt.Fprint(w, "stored")
				return false
			})
		},
		"hijack": func(c *gin.Context) {
			if conn, _, err := c.Writer.Hijack(); assert.NoError(t, err) {
				defer conn.Close()
				fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, framework{send: post, serve: func(_ job, limiters []middleware) http.Handler {
				router := gin.New()
				router.POST("/files", keepWriter(limiters[0]), handler)
				return router
			}}, "ada")
			s.start(nil)
			assert.Equal(t, http.StatusOK, s.upload(t.Context(), sized(100), ""))
			s.settled(1, 100)
		})
	}
}

func TestAUnaryConnectCall(t *testing.T) {
	s := newSite(t, framework{serve: func(_ job, limiters []middleware) http.Handler {
		upload := func(_ context.Context, file *wrapperspb.StringValue) (*wrapperspb.StringValue, error) {
			if err := saveImage(strings.NewReader(file.GetValue())); err != nil {
				return nil, connect.NewError(connect.CodeInvalidArgument, err)
			}
			return wrapperspb.String("stored"), nil
		}
		return wrapAll(connect.NewUnaryHandlerSimple(procedure, upload), limiters)
	}}, "ada")
	s.start(nil)
	client := connect.NewClient[wrapperspb.StringValue, wrapperspb.StringValue](s.server.Client(), s.server.URL+procedure)
	call := func(file string) error {
		_, err := client.CallUnary(t.Context(), connect.NewRequest(wrapperspb.String(file)))
		<-s.served
		return err
	}
	assert.Equal(t, connect.CodeInvalidArgument, connect.CodeOf(call("a text")))
	require.NoError(t, call("GIF89a cat"))
	s.settled(1, 12) // with the two bytes that frame the field

	s.spend(limit - 12)
	err := call("GIF89a dog")
	assert.Equal(t, connect.CodeResourceExhausted, connect.CodeOf(err))
	assert.ErrorContains(t, err, "over the limit")
}

func TestTheCodeInTheGuide(t *testing.T) {
	words := func(path string) string { return strings.Join(strings.Fields(string(must(os.ReadFile(path)))), " ") }
	samples := strings.Split(words("../../docs/frameworks.md"), "```go")[1:]
	require.NotEmpty(t, samples)
	for _, sample := range samples {
		code, _, _ := strings.Cut(sample, "```")
		assert.Contains(t, words("example_test.go"), code)
	}
}
