FROM python:3.13.18-slim-trixie AS base

FROM base AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY stepmeter stepmeter
# Such as "azure,bedrock,vertex".
ARG EXTRAS=
RUN python -m venv /opt/stepmeter \
    && PIP_BUILD_CONSTRAINT=constraints.txt /opt/stepmeter/bin/pip install --no-cache-dir \
        -c constraints.txt ".${EXTRAS:+[$EXTRAS]}"

FROM base
RUN useradd --uid 10001 --create-home stepmeter
COPY --from=build /opt/stepmeter /opt/stepmeter
ENV PATH=/opt/stepmeter/bin:$PATH PYTHONUNBUFFERED=1
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001
WORKDIR /home/stepmeter
EXPOSE 8000
ENTRYPOINT ["stepmeter"]
CMD ["worker"]
