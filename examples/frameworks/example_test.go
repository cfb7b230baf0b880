package frameworks_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/gin-gonic/gin"
	adapter "github.com/gwatts/gin-adapter"
	"github.com/labstack/echo/v4"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

// files are sent in turn by a user who may upload one a day.
var files = []string{"a text", "GIF89a cat", "GIF89a dog"}

func newLimiter() (limiter *quotahttp.Middleware, printUsage func()) {
	store := must(memstore.New(nil))
	client := must(quota.New(store, &quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxFiles(1)}, nil },
	}))
	signedIn := func(*http.Request) (string, error) { return "42", nil }
	limiter = must(quotahttp.New(client, signedIn, quotahttp.FailClosed, nil))
	return limiter, func() {
		limiter.Close()
		defer client.Close()
		usage := must(client.Get(context.Background(), "42", client.Today()))
		fmt.Println(usage.Files, "file of", usage.Bytes, "bytes")
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// saveImage stands for the service's storage, and takes only images.
func saveImage(file io.Reader) error {
	content, err := io.ReadAll(file)
	if err == nil && !strings.HasPrefix(http.DetectContentType(content), "image/") {
		return errors.New("not an image")
	}
	return err
}

func postFiles(handler http.Handler) {
	server := httptest.NewServer(handler)
	defer server.Close()
	for _, file := range files {
		answer, err := server.Client().Post(server.URL+"/files", "image/gif", strings.NewReader(file))
		if err != nil {
			panic(err)
		}
		answer.Body.Close()
		fmt.Println(answer.Status)
	}
}

func Example_echo() {
	limiter, printUsage := newLimiter()

	e := echo.New()
	e.POST("/files", func(c echo.Context) error {
		if err := saveImage(c.Request().Body); err != nil {
			return echo.ErrUnsupportedMediaType
		}
		return c.NoContent(http.StatusCreated)
	}, echo.WrapMiddleware(limiter.Wrap))

	postFiles(e)
	printUsage()
	// Output:
	// 415 Unsupported Media Type
	// 201 Created
	// 429 Too Many Requests
	// 1 file of 10 bytes
}

func Example_gin() {
	limiter, printUsage := newLimiter()

	router := gin.New()
	router.POST("/files", adapter.Wrap(limiter.Wrap), func(c *gin.Context) {
		if err := saveImage(c.Request.Body); err != nil {
			c.AbortWithStatus(http.StatusUnsupportedMediaType)
			return
		}
		c.Status(http.StatusCreated)
	})

	postFiles(router)
	printUsage()
	// Output:
	// 415 Unsupported Media Type
	// 201 Created
	// 429 Too Many Requests
	// 1 file of 10 bytes
}

// A streamReader reads the data in a stream's messages.
type streamReader struct {
	next func() ([]byte, error)
	rest []byte
}

func (r *streamReader) Read(p []byte) (n int, err error) {
	if len(r.rest) == 0 {
		r.rest, err = r.next()
	}
	n = copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, err
}

func dataOf(stream bytestream.ByteStream_WriteServer) io.Reader {
	return &streamReader{next: func() ([]byte, error) {
		message, err := stream.Recv()
		return message.GetData(), err
	}}
}

type imageService struct {
	bytestream.UnimplementedByteStreamServer
}

func (*imageService) Write(stream bytestream.ByteStream_WriteServer) error {
	file, err := io.ReadAll(dataOf(stream))
	if err != nil {
		return err
	}
	request := new(http.Request).WithContext(stream.Context())
	if err := quotahttp.Declare(request, "", quota.Usage{Files: 1, Bytes: int64(len(file))}); err != nil {
		return err // the middleware answers
	}
	if err := saveImage(bytes.NewReader(file)); err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return stream.SendAndClose(&bytestream.WriteResponse{CommittedSize: int64(len(file))})
}

// startServer serves HTTP/1, and HTTP/2 without TLS, on loopback.
func startServer(handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	return server
}

func dial(server *httptest.Server) *grpc.ClientConn {
	return must(grpc.NewClient("passthrough:///"+server.Listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
}

func Example_grpc() {
	limiter, printUsage := newLimiter()

	service := grpc.NewServer()
	bytestream.RegisterByteStreamServer(service, &imageService{})
	mux := http.NewServeMux()
	mux.Handle("/", service)
	mux.Handle("/google.bytestream.ByteStream/Write", limiter.Wrap(service))

	server := startServer(mux)
	conn := dial(server)
	for _, file := range files {
		stream := must(bytestream.NewByteStreamClient(conn).Write(context.Background()))
		_ = stream.Send(&bytestream.WriteRequest{Data: []byte(file)}) // the next call says why it failed
		_, err := stream.CloseAndRecv()
		fmt.Println(status.Code(err))
	}
	conn.Close()
	server.Close()
	printUsage()
	// Output:
	// InvalidArgument
	// OK
	// ResourceExhausted
	// 1 file of 10 bytes
}
