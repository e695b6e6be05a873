package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/internal/proxy"
)

type s3Flags struct {
	endpoint, region string
	instanceRole     bool
}

func (f *s3Flags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.endpoint, "s3-endpoint", "", "`URL` of the S3 service (default: $AWS_ENDPOINT_URL_S3, $AWS_ENDPOINT_URL, or Amazon's)")
	flags.StringVar(&f.region, "s3-region", "", "the bucket's `region` (default: $AWS_REGION, $AWS_DEFAULT_REGION, or ask the service)")
	flags.BoolVar(&f.instanceRole, "s3-instance-role", false, "take S3 credentials from the cloud's instance or container role")
}

func (f *s3Flags) endpointURL() string {
	return cmp.Or(f.endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com")
}

// bucket serves the objects under location, which is BUCKET or BUCKET/PREFIX. It makes no request.
func (f *s3Flags) bucket(location string, transport http.RoundTripper, log *slog.Logger) (*proxy.Bucket, error) {
	endpoint, err := url.Parse(f.endpointURL())
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.User != nil || strings.Trim(endpoint.RequestURI(), "/") != "" {
		return nil, errors.New("the S3 endpoint must be http://HOST[:PORT] or https://HOST[:PORT]")
	}
	creds, err := f.credentials(log)
	if err != nil {
		return nil, err
	}
	opts := minio.Options{
		Creds:      creds,
		Secure:     endpoint.Scheme == "https",
		Region:     cmp.Or(f.region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		Transport:  transport,
		MaxRetries: 2, // a client is waiting, and there may be a stale copy for it
	}
	bucket, prefix, _ := strings.Cut(location, "/")
	if prefix != "" {
		prefix = strings.TrimSuffix(prefix, "/") + "/"
	}
	return proxy.NewBucket(endpoint.Host, opts, bucket, prefix)
}

// credentials picks one source now. The client's own chain would hide a broken file, and search again at each request.
// With no credentials at all it returns nil, which is anonymous access.
func (f *s3Flags) credentials(log *slog.Logger) (*credentials.Credentials, error) {
	if f.instanceRole {
		return credentials.NewIAM(""), nil
	}
	id := cmp.Or(os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_ACCESS_KEY"))
	secret := cmp.Or(os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SECRET_KEY"))
	if (id == "") != (secret == "") {
		return nil, errors.New("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither")
	}
	if id != "" {
		return credentials.NewStaticV4(id, secret, os.Getenv("AWS_SESSION_TOKEN")), nil
	}

	file := credentials.NewFileAWSCredentials("", "")
	value, err := file.GetWithContext(&credentials.CredContext{})
	if err == nil && value.AccessKeyID != "" {
		return file, nil
	}
	_, noHome := os.UserHomeDir()
	named := os.Getenv("AWS_SHARED_CREDENTIALS_FILE") != "" || os.Getenv("AWS_PROFILE") != ""
	if named || err != nil && noHome == nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the shared AWS credentials file: %w", cmp.Or(err, errors.New("the profile has no key")))
	}
	log.Warn("no S3 credentials in the environment or the shared credentials file: reading the bucket anonymously")
	return nil, nil
}
